"""Every sentence of the findings, read back and checked against the tables of random studies."""

import re
from collections import Counter

import numpy as np
import pytest
from reported import cohort, text_of, two_by_two

from pafflow.tasks.reporting.text.findings import find
from pafflow.tasks.reporting.view import sections_of

N = r"(−?[\d,.]+)"
CI = rf"\(95% CI {N}% to {N}%\)"
AREA = r"area “(\w+)”"


def study(seed):
    random, cells = np.random.default_rng(seed), []
    for area in "abcdef"[: random.integers(2, 7)]:
        size = random.choice([30, 150, 1000, 20_000], p=[0.1, 0.15, 0.35, 0.4])
        exposed, unexposed = random.binomial(size, [random.choice([0, 0.08, 0.12, 0.2, 0.2, 0.3, 0.3]), 0.1])
        cells.append(two_by_two(exposed, size, unexposed, size, area=area))
    keys = [{}, {"compare": {"area": "a"}}, {"rollup": "area"}, {"rollup": "area", "compare": {"area": "All"}}]
    return cohort(cells, by="area", suppress_below=int(random.choice([0, 10])), **keys[seed % 4])


def number(text):
    return float(text.replace("−", "-").replace(",", ""))


def are(texts, row, *columns):
    return [number(text) for text in texts] == pytest.approx([100 * row[name] for name in columns], abs=0.0501)


def about(texts, *values):
    return [number(text) for text in texts] == pytest.approx(values, rel=0.005, abs=0.51)


def overlap(one, other):
    return max(one["paf_lower"], other["paf_lower"]) <= min(one["paf_upper"], other["paf_upper"])


def claims(results):
    """For each form of words, what makes it true."""
    rows = {row["area"]: row for row in results.estimates.to_dicts()}
    total = rows.pop("All", None)
    shown = [row for row in rows.values() if row["paf"] is not None]
    sound = sorted((row for row in shown if not row["flag"]), key=lambda row: row["paf"])
    ranged = sound or sorted(shown, key=lambda row: row["paf"])
    higher = [row for row in shown if row["flag"] and sound and row["paf"] > sound[-1]["paf"]]
    contrasts = {row["area"]: row for row in results.contrasts.to_dicts()}
    tested = [row for row in contrasts.values() if row["p_adjusted"] is not None and not row["flag"]]
    clear = [row for row in tested if row["p_adjusted"] < 0.05]
    limits, counts = ("paf", "paf_lower", "paf_upper"), ("attributable", "attributable_lower", "attributable_upper")
    states = {
        "flagged as unreliable": len(shown) - len(sound),
        "suppressed": sum(row["suppressed"] for row in rows.values()),
        "not estimable": sum(row["paf"] is None and not row["suppressed"] for row in rows.values()),
    }

    def counted(row, size, lower, upper, more, cases):
        values = [row[name] for name in counts]
        values = [-values[0], -values[2], -values[1]] if more else values
        return about((size, lower, upper, cases), *values, row["weighted_cases"]) and number(size) >= 0

    def rivals(end, count):
        return int(count) == sum(overlap(sound[-1 if end == "highest" else 0], row) for row in sound[1:-1])

    def differs(area, points, way):
        sign = "−" * (way == "lower")
        return contrasts[area] in clear and are([sign + points], contrasts[area], "difference")

    def leading():
        return total or sound[-1]

    among = rf"(?:the study’s|the) {N} cases(?: analysed)?"
    return {
        rf"An estimated {N}% of cases of ill {CI} are attributable to smokes": lambda *n: are(n, total, *limits),
        rf"The estimate is {N}% more cases of ill without smokes: the attributable fraction is negative, {N}% {CI}": (
            lambda size, *n: are(n, total, *limits) and number(size) == -number(n[0])
        ),
        rf"(?:That is|or) about {N} \({N} to {N}\) of {among}": lambda *n: counted(leading(), *n[:3], False, n[3]),
        rf"(?:That is|or) about {N} more cases \({N} to {N}\) on top of {among}": (
            lambda *n: counted(leading(), *n[:3], True, n[3])
        ),
        "The interval includes zero": lambda: total["paf_lower"] < 0 < total["paf_upper"],
        r"Flagged as unreliable: ([^.]+)": lambda flag: flag == total["flag"],
        r"Thin cells' biases add up[^.]+": lambda: "thin cells" in total["flag"],
        rf"The share of cases of ill attributable to smokes ranges from {N}% to {N}%": (
            lambda low, high: are([low], ranged[0], "paf") and are([high], ranged[-1], "paf")
        ),
        rf"The share of cases of ill attributable to smokes is {N}% {CI} for {AREA}, the only one of (\d) subgroups": (
            lambda *n: [rows[n[3]]] == ranged and are(n[:3], ranged[0], *limits) and int(n[4]) == len(rows)
        ),
        r"across the (\d) subgroups": lambda count: int(count) == len(rows) == len(ranged),
        r"across (\d) of the (\d) subgroups": lambda *n: list(map(int, n)) == [len(ranged), len(rows)],
        r"Of the (\d) with an estimate and no flag": lambda count: int(count) == len(sound),
        r"(?:those )?with an estimate( and no flag)?(?=\.)": lambda unflagged: bool(unflagged) == bool(sound),
        r"(?:Every one|It) is flagged as unreliable": lambda: not sound,
        rf"[Tt]he share is highest for {AREA}: {N}% {CI}": lambda a, *n: (
            rows[a] is sound[-1] and are(n, rows[a], *limits)
        ),
        rf"It is lowest for {AREA}: {N}% {CI}": lambda a, *n: rows[a] is sound[0] and are(n, rows[a], *limits),
        "These two intervals overlap": lambda: overlap(sound[0], sound[-1]),
        "These two intervals are apart(?=,)": lambda: not overlap(sound[0], sound[-1]),
        r"These two intervals are apart(?=\.)": (
            lambda: not any(overlap(end, row) for end in (sound[0], sound[-1]) for row in sound if row is not end)
        ),
        r"the (highest|lowest) one’s overlaps (\d) others?": rivals,
        "Too few estimates by area are free of flags to rank them": lambda: len(sound) < 2 <= len(shown),
        rf"(\d) flagged estimates? (?:is|are) higher, but too unreliable to rank: (?:up to )?{N}% for {AREA}": (
            lambda count, size, area: (
                int(count) == len(higher)
                and are([size], rows[area], "paf")
                and rows[area]["paf"] == max(row["paf"] for row in higher)
            )
        ),
        r"(\d|none) of (\d) comparisons shows? a clear difference": (
            lambda *n: [int(each.replace("none", "0")) for each in n] == [len(clear), len(tested)]
        ),
        r"the one comparison shows (a|no) clear difference": lambda a: (len(tested), len(clear)) == (1, a == "a"),
        rf"{AREA}, {N} points (higher|lower)": differs,
        r"(\d) more w\w+ not tested, as [^.]+": lambda count: int(count) == len(contrasts) - len(tested),
        r"No comparison with [^:]+ was tested: [^.]+": lambda: contrasts and not tested,
        r"Of the (\d) subgroups": lambda count: int(count) == len(rows),
        rf"(\d) (?:is|are) ({'|'.join(states)})": lambda count, state: int(count) == states[state],
        "This analysis has no overall total[^.]+": lambda: total is None,
        "Subgroups that are not estimable still enter the total[^.]+": lambda: total and len(shown) < len(rows),
        "Many subgroups have too few cases to stand alone. With [^.]+": lambda: (
            4 * (len(rows) - len(sound)) >= len(rows)
        ),
        r"There is no estimate of [^.]+": lambda: not shown,
    }


JOINTS = (
    r"by area|Against (the total|area “a”)|\(adjusted p below 0.05\)|so the order is uncertain|The largest|and|but|\W"
)


def test_every_claim_is_true_of_the_tables():
    seen = Counter()
    for seed in range(60):
        results = study(seed)
        finding = find(sections_of(results)[0][0])
        said = rest = text_of(" ".join([finding.lead, *finding.details]))
        for form, is_true in claims(results).items():
            for claim in re.finditer(form, rest):
                assert is_true(*claim.groups()), (seed, claim[0], said)
                seen[form] += 1
            rest = re.sub(form, "", rest)
        assert re.sub(JOINTS, "", rest) == "", f"nothing checks these words of study {seed}: {rest}"
    assert len(seen) >= 26
