"""The page of a Monte Carlo study."""

from collections import Counter, defaultdict

from jadjust.report.catalog import Document
from jadjust.report.pages import content as c
from jadjust.report.pages.content import Column, Finding, Page, Table
from jadjust.report.wording import (
    MM,
    OUTCOMES,
    Record,
    case,
    count,
    labels_of,
    percent,
    scenario,
    some,
)

_PERCENT = 0.01


def page(document: Document) -> Page:
    problem, settings, rows = document["problem"], document["settings"], document["rows"]
    labels = labels_of(document)
    planted = c.text("scenario", lambda row: scenario(row, labels))
    metres = problem["unit"] == "m"
    error = c.estimate("RMSE" + " [mm]" * metres, "rmse", *((".3f", MM) if metres else (".3g", 1)))
    success = c.estimate("success [%]", "success_rate", ".1f", _PERCENT)
    outcomes = _outcomes(document)
    winners = [
        planted,
        c.text("lowest RMSE", lambda one: some(one["rmse"])),
        c.text("highest success", lambda one: some(one["success_rate"])),
    ]
    note = "Where several are named, the trials cannot tell them from the first."
    leading = [Table("Best in each scenario", outcomes, winners, note)]
    shares = ("missed", "wrong", "extra", "breakdown")
    results = [
        planted,
        c.text("estimator"),
        success,
        *(c.number(f"{name} [%]", f"{name}_rate", ".1f", _PERCENT) for name in shares),
        c.number("failed", lambda row: row["failed"] or None),
        error,
        c.number("efficiency", "efficiency", ".3f"),
        c.number("coverage [%]", "coverage", ".1f", _PERCENT),
        c.number("iterations", "iterations", ".1f"),
    ]
    note = (
        "Success is that just the outliers are excluded, which is a weight factor below "
        f"{settings['excluded_below']:g}. {OUTCOMES} "
        f"± spans the {percent(settings['confidence'])} interval."
    )
    pairs = [planted, c.text("estimator"), c.text("versus"), success, error]
    critical = [c.number("alpha", "alpha", "g"), c.estimate("largest |w|", "value", ".3f")]
    spelled = [{"estimator": name, "settings": one} for name, one in settings["estimators"].items()]
    tables = [
        Table("Results", rows, results, note, marked=lambda row: row["failed"]),
        Table(
            "Differences",
            document["differences"],
            pairs,
            "The first less the second, on the same draws.",
        ),
        Table("Critical values", document["critical_values"], critical),
        _observations(document, labels),
        Table("Estimators", spelled, [c.text("estimator"), c.text("settings")]),
    ]
    spoiled = [one for one in outcomes if one["outliers"]]
    suffix = " with outliers" * bool(spoiled)
    findings = [
        _winner(f"Lowest error{suffix}", spoiled or outcomes, "rmse"),
        _winner(
            "Finds the outliers best" if spoiled else "Fewest false alarms",
            spoiled or outcomes,
            "success_rate",
        ),
        *_price(rows),
        _failures(rows),
    ]
    if len(settings["estimators"]) == 1:
        findings[:2], leading = [_range(rows, "Error", error), _range(rows, "Success", success)], []
    description = (
        f"{count(problem['observations'], 'observation')}, {count(problem['dof'], 'degree')} of "
        f"freedom. {count(settings['trials'], 'trial')} a scenario, with {settings['noise']} noise "
        f"and seed {document['seed']}."
    )
    return Page("Robustness study", problem["source"], description, findings, leading, tables)


def _outcomes(document: Document) -> list[Record]:
    """For each scenario and figure: the best estimator, then those not shown to be worse."""
    pairs = {
        (case(pair), frozenset((pair["estimator"], pair["versus"]))): pair
        for pair in document["differences"]
    }
    cases = defaultdict(list)
    for row in document["rows"]:
        cases[case(row)].append(row)

    def leaders(rows: list[Record], key: str, sign: int) -> list[str]:
        ranked = sorted((r for r in rows if r[key] is not None), key=lambda r: sign * r[key])
        if key == "success_rate" and not any(row[key] for row in ranked):
            return []
        names = [row["estimator"] for row in ranked[:1]]
        for row in ranked[1:]:
            pair = pairs[case(row), frozenset((names[0], row["estimator"]))]
            low, high = pair[f"{key}_interval"]
            if low is None or high is None or low <= 0 <= high:
                names.append(row["estimator"])
        return names

    return [
        rows[0]
        | {"rmse": leaders(rows, "rmse", 1), "success_rate": leaders(rows, "success_rate", -1)}
        for rows in cases.values()
    ]


def _winner(topic: str, outcomes: list[Record], key: str) -> Finding:
    leads = Counter(name for one in outcomes for name in one[key])
    if not leads:
        return Finding(topic, "None", "No trial succeeded.", "warn")
    most, total = max(leads.values()), count(len(outcomes), "scenario")
    names = [name for name, number in leads.items() if number == most]
    if len(names) > 1:
        detail = f"{some(names)}: each is best, or level with the best, in {most} of {total}."
        return Finding(topic, "No clear winner", detail)
    alone = sum(one[key] == names for one in outcomes)
    level = f", and level with the best in {most - alone}" if most > alone else ""
    return Finding(topic, names[0], f"Clearly best in {alone} of {total}{level}.", "good")


def _range(rows: list[Record], topic: str, column: Column) -> Finding:
    """A lone estimator wins nothing, so its figures are given."""
    cells = sorted((cell.order, cell.text) for cell in map(column.cell, rows) if cell.text)
    ends = dict.fromkeys(text.partition(" ±")[0] for _, text in cells[:1] + cells[-1:])
    detail = f"The {column.heading} of {rows[0]['estimator']}, over all scenarios."
    return Finding(topic, " to ".join(ends) or "Unknown", detail)


def _price(rows: list[Record]) -> list[Finding]:
    clean = [row for row in rows if not row["outliers"] and row["efficiency"] is not None]
    if not clean:
        return []
    clean.sort(key=lambda row: row["efficiency"])
    low, high = (f"{row['efficiency']:.0%}" for row in (clean[0], clean[-1]))
    detail = "Against least squares." + f" The lowest is {clean[0]['estimator']}." * (low != high)
    return [
        Finding("Efficiency without outliers", low if low == high else f"{low} to {high}", detail)
    ]


def _failures(rows: list[Record]) -> Finding:
    total, failed = sum(row["trials"] for row in rows), sum(row["failed"] for row in rows)
    if not failed:
        return Finding("Failed adjustments", "None", f"All {total:,} converged.", "good")
    names = dict.fromkeys(row["estimator"] for row in rows if row["failed"])
    detail = f"With {some(names)}. They count as no success, and are not in the RMSE."
    return Finding("Failed adjustments", f"{failed:,} of {total:,}", detail, "warn")


def _observations(document: Document, labels: dict[int, str]) -> Table:
    def in_sigmas(heading: str, key: str) -> Column:
        return c.number(heading, lambda one: one.get(key) and one[key] / one["sigma"], ".2f")

    groups = {
        row: one["observations"] for one in document["inseparable"] for row in one["observations"]
    }

    def rivals(one: Record) -> str:
        rows = groups.get(one["observation"], ())
        return some((labels[row] for row in rows if row != one["observation"]), 2)

    columns = [
        c.number("no.", "observation"),
        c.text("observation", "label"),
        c.number("redundancy", "redundancy", ".3f"),
        in_sigmas("Baarda's mdb [σ]", "mdb"),
        in_sigmas("detectable [σ]", "mdb_simulated"),
        in_sigmas("identifiable [σ]", "mib"),
        c.text("cannot be told from", rivals),
    ]
    return Table("Observations", document["observations"], columns)
