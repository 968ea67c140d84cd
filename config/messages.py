"""The schema's complaints, in the config's own words."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from pafflow.errors import PafflowError, did_you_mean

DESIGNS = ("survey", "cohort", "case-control", "matched", "two-phase")
_MOST_SHOWN = 5
_KINDS = {
    "string": "text in quotes",
    "path": "a path in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "list": "a list in square brackets",
    "dict": "a table, such as { name = value }",
    "model": "a table of keys",
}
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_MISSING_TABLES = {
    "data": 'a [data] table with the file to read, such as path = "survey.csv"',
    "design": f"a [design] table with a `type`: {', '.join(DESIGNS)}",
    "analysis": "an [[analysis]] table with `name`, `model` and `exposure`",
}


def explain(error: ValidationError, table: Mapping[str, Any], origin: str) -> PafflowError:
    """One line for each key at fault. A key that may take several forms fails once for each."""
    faults: dict[tuple[str | int, ...], list[Any]] = {}
    for fault in error.errors():
        faults.setdefault(_keys(fault, table), []).append(fault)
    deepest = [keys for keys in faults if not any(other != keys and other[: len(keys)] == keys for other in faults)]
    lines = [_line(keys, faults[keys], table) for keys in deepest]
    if len(lines) == 1:
        return PafflowError(f"{origin}: {lines[0]}")
    return PafflowError(f"{origin} has {len(lines)} mistakes:" + "".join(f"\n  {line}" for line in lines[:_MOST_SHOWN]))


def _keys(fault: Any, table: Any) -> tuple[str | int, ...]:
    """The fault's place in the user's table, without the names of types that pydantic puts in between."""
    keys = []
    for key in fault["loc"]:
        if (isinstance(table, Mapping) and key in table) or (isinstance(table, list) and isinstance(key, int)):
            keys.append(key)
            table = table[key]
    return (*keys, fault["loc"][-1]) if fault["type"] == "missing" else tuple(keys)


def _place(keys: Sequence[str | int], table: Mapping[str, Any]) -> str:
    if len(keys) > 1 and keys[0] == "analysis" and isinstance(keys[1], int):
        analysis = table["analysis"][keys[1]]
        name = analysis.get("name") if isinstance(analysis, Mapping) else None
        section, rest = f"[[analysis]] {f'`{name}`' if name else f'number {keys[1] + 1}'}", keys[2:]
    elif keys and isinstance(table.get(str(keys[0])), Mapping):
        section, rest = f"[{keys[0]}]", keys[1:]
    else:
        section, rest = "", keys
    path = "".join(f" (number {key + 1})" if isinstance(key, int) else f".{key}" for key in rest).lstrip(".")
    return ", ".join(part for part in (section, path) if part)


def _line(keys: tuple[str | int, ...], faults: list[Any], table: Mapping[str, Any]) -> str:
    fault = faults[0]
    if fault["type"] == "missing":
        if len(keys) == 1 and keys[0] in _MISSING_TABLES:
            return f"the config needs {_MISSING_TABLES[str(keys[0])]}."
        return f"{_place(keys[:-1], table)}: the key `{keys[-1]}` is missing. Add it."
    place = _place(keys, table)
    return f"{place}{': ' if place else ''}{_cause(faults)}"


def _cause(faults: list[Any]) -> str:
    fault = faults[0]
    kind, context, given = fault["type"], fault.get("ctx", {}), fault["input"]
    if kind == "value_error":
        return str(context["error"])
    if kind == "union_tag_not_found":
        return f"the key `type` is missing. Choose from: {', '.join(DESIGNS)}."
    if kind == "union_tag_invalid":
        hint = did_you_mean(context["tag"], DESIGNS)
        return f'type = "{context["tag"]}" is no design.{hint} Choose from: {", ".join(DESIGNS)}.'
    if kind in ("too_short", "string_too_short"):
        return "this is empty. Fill it in."
    if kind == "too_long":
        return f"give at most {context['max_length']}, not {context['actual_length']}."
    choices = [choice for each in faults if each["type"] == "literal_error" for choice in _choices(each)]
    wanted = " or ".join(dict.fromkeys(map(_wanted, faults)))
    hint = did_you_mean(given, choices) if isinstance(given, str) else ""
    return f"this must be {wanted}, not {json.dumps(given, default=str, ensure_ascii=False)[:80]}.{hint}"


def _choices(fault: Any) -> list[str]:
    return re.findall(r"'([^']*)'", fault["ctx"]["expected"])


def _wanted(fault: Any) -> str:
    if fault["type"] == "literal_error":
        return " or ".join(f'"{choice}"' for choice in _choices(fault))
    if fault["type"] == "string_pattern_mismatch":
        return 'a size such as "4GB"'
    for bound, words in _BOUNDS.items():
        if bound in fault.get("ctx", {}):
            return f"{words} {fault['ctx'][bound]:g}"
    return _KINDS.get(fault["type"].split("_")[0], "another kind of value")
