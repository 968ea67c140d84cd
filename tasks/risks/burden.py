"""A registry's counts, summed within each cell. CDC WONDER's exports are read as they come."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from pafflow.config.analysis import Analysis
from pafflow.errors import PafflowError, listing, spell
from pafflow.notes import Note
from pafflow.sql import identifier
from pafflow.tasks.files.request import Request
from pafflow.tasks.results.levels import in_order
from pafflow.tasks.results.risks import RiskRemark
from pafflow.tasks.results.schema import Labels
from pafflow.tasks.risks.side_table import SideTable
from pafflow.tasks.risks.typed import label_key
from pafflow.tasks.sampling.loader import Loader
from pafflow.tasks.statistics.arrays import Floats, Mask


@dataclass(frozen=True)
class Registry:
    name: str
    rows: list[tuple[tuple[str | None, ...], float]]  # labels, and a count that is NaN if it is withheld
    may_omit_rows: bool  # it was asked to leave out suppressed rows
    omits_rows: bool  # and says that it did


@dataclass(frozen=True)
class Counts:
    """Arrays are (cells,)."""

    count: Floats  # NaN where a cell has none
    absent: Mask  # it has no row
    unsampled: list[Labels]  # subgroups that have counts and known labels, but no respondent, and so are no cell
    too_low: bool
    notes: list[Note]
    warnings: list[Note]


def load_registry(analysis: Analysis, loader: Loader) -> Registry:
    burden, table = analysis.burden, SideTable(loader, analysis, "burden")
    assert burden is not None
    mapped = {name.lower(): sql for name, sql in burden.by.items()}
    notes = "CAST(notes AS VARCHAR)" if "notes" in map(str.lower, table.names) else "NULL"
    requests = [
        Request(notes, "label", "burden", sql=True),
        Request(burden.where or "true", "condition", "burden.where", sql=True),
        Request(burden.count, "number", "burden.count"),
        *(Request(mapped.get(n.lower(), identifier(n)), "label", f"burden.by.{n}", sql=True) for n in analysis.by),
    ]
    rows = []
    footer: list[str] = []
    for number, (note, kept, count, *labels) in enumerate(table.read(requests), 1):
        if note == "---" or (footer and count is None):
            footer.append(note or "")
        elif footer:
            raise PafflowError(f"{table.name}, row {number:,}: a count follows the footer. Remove the footer.")
        elif kept and (note or "").lower() != "total":
            if count is not None and count < 0:
                raise PafflowError(
                    f"{table.name}, row {number:,}: `{burden.count}` is {spell(count)}. If that marks a count that "
                    f"is withheld, say so in `burden`: missing = [{spell(count)}]."
                )
            rows.append((tuple(labels), np.nan if count is None else count))
    if not rows:
        raise PafflowError(f"{table.name} has no row of counts{' that `burden.where` keeps' * bool(burden.where)}.")
    omits = (r"Show Suppressed[ \w]*: False", r"Rows with suppressed [ \w]* are hidden")
    return Registry(table.name, rows, *(any(re.search(words, line) for line in footer) for words in omits))


def match_counts(registry: Registry, analysis: Analysis, cells: list[Labels]) -> Counts:
    found = {*(label for labels in cells for label in labels), *(x for labels, _ in registry.rows for x in labels)}
    key = {label: label and label_key(label) for label in found}
    place = {tuple(map(key.get, labels)): index for index, labels in enumerate(cells)}
    if len(place) < len(cells):
        twin = next(labels for index, labels in enumerate(cells) if place[tuple(map(key.get, labels))] != index)
        raise PafflowError(f"the cell {' / '.join(twin)} has two spellings, which `burden` cannot tell apart.")
    parts: dict[int | None, list[Any]] = defaultdict(list)
    for labels, count in registry.rows:
        index = place.get(tuple(map(key.get, labels)))
        parts[index].append((labels, count) if index is None else count)
    unmatched, warnings = parts.pop(None, []), []
    known = [{key[label]: label for label in column} for column in zip(*cells, strict=True)]
    spelt = [(tuple(own.get(key[x]) for own, x in zip(known, labels, strict=True)), n) for labels, n in unmatched]
    unsampled: list[Any] = list(dict.fromkeys(labels for labels, n in spelt if n and None not in labels))
    if unmatched:
        named = []
        for name, own, column in zip(analysis.by, known, zip(*(x for x, _ in unmatched), strict=True), strict=True):
            if new := in_order(label or "(empty)" for label in column if key[label] not in own):
                named.append(f"{name} = {listing(new)}")
        mixed = listing(dict.fromkeys(" / ".join(map(str, labels)) for labels, _ in spelt if None not in labels))
        strangers = "; ".join(filter(None, [*named, mixed]))
        if not parts:
            raise PafflowError(
                f"{registry.name}: no row matches a cell. It has {strangers}, and the first cell is "
                f"{' / '.join(cells[0])}. In `burden.by`, give SQL that turns its labels into the cells'."
            )
        cases = _in_words(np.array([count for _, count in unmatched]), analysis.suppress_below or 0)
        warnings.append(RiskRemark.UNMATCHED(registry.name, len(unmatched), cases, strangers))
    several = [each for each in parts.values() if len(each) > 2 and sum(each) > 0]
    summed = any(len(each) > 1 for each in parts.values())
    notes = [RiskRemark.ROWS_LEFT_OUT()] * (summed and (registry.may_omit_rows or registry.omits_rows))
    if 2 * sum(2 * max(each) == sum(each) for each in several) > len(several):
        notes.append(RiskRemark.LOOKS_LIKE_TOTALS(registry.name))
    sums = np.array([sum(parts.get(index, [np.nan])) for index in range(len(cells))], dtype=float)
    absent = np.array([index not in parts for index in range(len(cells))])
    return Counts(sums, absent, unsampled, summed and registry.omits_rows, notes, warnings)


def _in_words(counts: Floats, suppress_below: int) -> str:
    total, withheld = np.nansum(counts), np.isnan(counts).sum()
    text = f"fewer than {suppress_below}" if total < suppress_below else f"{total:,.0f}"
    return f"{text} cases" + (f" and {withheld:,} suppressed counts" if withheld else "")
