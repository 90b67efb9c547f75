"""What is said of a Monte Carlo study, and of one replayed trial."""

import itertools
import math
from collections import Counter, defaultdict

from jadjust.errors import listing
from jadjust.report.catalog import Document
from jadjust.report.content import columns as c
from jadjust.report.content.columns import Column
from jadjust.report.content.parts import Conclusion, Form, Report, Table, cut
from jadjust.report.wording import capitalized, count, labels_of, magnitude, percent, scenario

# What a summary shows of each list.
_MOST_SCENARIOS, _MOST_CURVES, _MOST_LISTED, _MOST_IN_GROUP = 12, 40, 10, 4
_SAME_FIGURE = 1e-6  # relative; the rest is rounding, or where an iteration happened to stop
SUCCESS = c.estimate("success", "success_rate", ".1f", "%")


class Contest:
    """The rows of one scenario, and the paired differences between its estimators."""

    def __init__(self, rows: list[Document], differences: list[Document], interval: str) -> None:
        self.rows, self._interval = rows, interval
        self._pairs = {frozenset((one["estimator"], one["versus"])): one for one in differences}

    def pair(self, *names: str) -> Document:
        return self._pairs[frozenset(names)]

    def leaders(self, key: str) -> list[str]:
        """The best estimator by this figure, then those that are not shown to be worse."""
        if key == "success_rate" and not any(row[key] for row in self.rows):
            return []
        names = self.ranking(key)
        return names[:1] + [name for name in names[1:] if self._are_level(key, names[0], name)]

    def lowest_error(self, error: Column) -> list[str]:
        """The lowest RMSE against the next, as a paired difference."""
        if len(names := self.ranking("rmse")[:2]) < 2:
            return []
        if self._are_level("rmse", *names):
            return [f"The lowest RMSE: {names[0]} and {names[1]} cannot be told apart."]
        by = error.text(self.pair(*names)).lstrip("-")
        return [f"The lowest RMSE: {names[0]}, {by} below {names[1]} on the same draws."]

    def ranking(self, key: str) -> list[str]:
        known = [row for row in self.rows if row[key] is not None]
        known.sort(key=lambda row: row[key], reverse=key == "success_rate")
        return list(dict.fromkeys(row["estimator"] for row in known))

    def _are_level(self, key: str, best: str, other: str) -> bool:
        """Where trials failed, the paired difference may even contradict the ranking."""
        pair, own = (
            self.pair(best, other),
            next(row for row in self.rows if row["estimator"] == best),
        )
        if None in (ends := pair[f"{key}_{self._interval}"]):
            return True
        sign = 1 if (pair["estimator"] == best) == (key == "success_rate") else -1
        return bool(min(sign * end for end in ends) <= _SAME_FIGURE * own[key])


def report(document: Document, form: Form) -> Report:
    problem, settings, contests = document["problem"], document["settings"], contests_of(document)
    error = c.estimate("RMSE", "rmse", *((".3f", "mm") if problem["unit"] == "m" else (".3g", "")))
    critical = [
        c.number("alpha", "alpha", "g"),
        c.estimate("largest |w|", "value", ".3f"),
        c.estimate("largest |tau|", "tau", ".3f"),
    ]
    heading = "Critical values of the largest standardized residual:"
    tables = [
        _breakdown(document, form),
        Table("Critical values", document["critical_values"], critical, heading=heading),
        _observations(document, form),
        _inseparable(document, form),
    ]
    if form == "page":
        best, results, differences = _all_scenarios(document, contests, error)
        spelled = [{"estimator": k, "settings": one} for k, one in settings["estimators"].items()]
        estimators = Table("Estimators", spelled, [c.text("estimator"), c.text("settings")])
        leading, tables = [best], [results, differences, *tables, estimators]
    else:
        leading = _each_scenario(document, contests, error, form)
    return Report(
        kind="Robustness study",
        source=problem["source"],
        scope=[
            f"Study of {problem['source'] or 'a problem'}: {problem['observations']} observations, "
            f"{problem['dof']} degrees of freedom.",
            f"{settings['trials']} trials, seed {document['seed']}, {settings['noise']} noise. "
            f"± spans the {percent(settings['confidence'])} Monte Carlo interval.",
        ],
        conclusions=_conclusions(document, contests, error),
        notes=[
            *planting_notes(settings),
            "Success: just the outliers are excluded, which is a weight factor below "
            f"{settings['excluded_below']:g}.",
            "Missed: an outlier is kept. Extra: a good observation is excluded. Wrong: both.",
        ],
        leading=leading,
        tables=tables,
    )


def planting_notes(settings: Document) -> list[str]:
    """How the outliers differ from the usual ones. Results of earlier releases lack these keys."""
    sentences = {
        "Each outlier spoils all components of a vector.": settings.get("outliers_on") == "vectors",
        "The outliers lie where the redundancy is least.": settings["positions"]
        == "least-redundant",
        "The outliers are those of a model of your own.": settings.get("outlier_model"),
        "An outlier takes the place of the noise.": settings.get("replace_noise"),
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def own_columns(settings: Document) -> list[Column]:
    return [c.estimate(name, name, ".4g") for name in settings.get("figures") or ()]


def replay_report(replay: Document) -> Report:
    columns = [
        c.text("estimator"),
        c.text("status"),
        c.text("excluded", lambda row: " ".join(map(str, row["excluded"])) or "none"),
        c.number("RMSE", "rmse", ".3f", "mm"),
    ]
    labels, tables = replay["labels"], []
    for _, (first, *others) in itertools.groupby(replay["rows"], _case):
        planted = zip(first["planted"], first["planted_sigmas"], strict=True)
        remarks = [f"planted {size:+.3g} sigma in {row}: {labels[row]}" for row, size in planted]
        title = f"Trial {first['trial']}, {scenario(first, labels, ' sigma')}"
        tables.append(Table(title, [first, *others], columns, heading=title, remarks=remarks))
    return Report(kind="Replayed trial", conclusions=[], tables=tables)


def _case(row: Document) -> tuple[object, ...]:
    """What the rows of one scenario have in common."""
    return row["outliers"], row["magnitude"], str(row["magnitude_range"]), row["observation"]


def contests_of(document: Document, interval: str = "interval") -> list[Contest]:
    """`interval` ends the key of the interval by which two estimators are told apart."""
    differences = defaultdict(list)
    for pair in document["differences"]:
        differences[_case(pair)].append(pair)
    groups = itertools.groupby(document["rows"], _case)
    return [Contest(list(rows), differences[case], interval) for case, rows in groups]


def _conclusions(document: Document, contests: list[Contest], error: Column) -> list[Conclusion]:
    rows, spoiled = document["rows"], [one for one in contests if one.rows[0]["outliers"]]
    if len(document["settings"]["estimators"]) == 1:
        found = [_range(rows, "Error", error), _range(rows, "Success", SUCCESS)]
    else:
        finding = "Finds the outliers best" if spoiled else "Fewest false alarms"
        found = [
            winner("Lowest error" + " with outliers" * bool(spoiled), spoiled or contests, "rmse"),
            winner(finding, spoiled or contests, "success_rate"),
        ]
    return [*found, *_efficiency(rows), failures(rows)]


def winner(topic: str, contests: list[Contest], key: str) -> Conclusion:
    leaders = [contest.leaders(key) for contest in contests]
    if not (leads := Counter(name for names in leaders for name in names)):
        return Conclusion(topic, "None", "No trial succeeded.", "warn")
    most, total = max(leads.values()), count(len(contests), "scenario")
    names = [name for name, number in leads.items() if number == most]
    if len(names) > 1:
        detail = f"{listing(names, 8)}: each is best, or level with the best, in {most} of {total}."
        return Conclusion(topic, "No clear winner", detail)
    alone = leaders.count(names)
    level = f", and level with the best in {most - alone}" if most > alone else ""
    return Conclusion(topic, names[0], f"Clearly best in {alone} of {total}{level}.", "good")


def _range(rows: list[Document], topic: str, column: Column) -> Conclusion:
    """A lone estimator wins nothing, so its figures are given."""
    figures = sorted(
        (text.partition(" ±")[0] for text in map(column.text, rows) if text), key=float
    )
    unit = f" [{column.unit}]" if column.unit else ""
    detail = f"The {column.heading}{unit} of {rows[0]['estimator']}, over all scenarios."
    answer = " to ".join(dict.fromkeys(figures[:1] + figures[-1:]))
    return Conclusion(topic, answer or "Unknown", detail)


def _efficiency(rows: list[Document]) -> list[Conclusion]:
    clean = [row for row in rows if not row["outliers"] and row["efficiency"] is not None]
    if not clean:
        return []
    clean.sort(key=lambda row: row["efficiency"])
    low, high = (f"{row['efficiency']:.0%}" for row in (clean[0], clean[-1]))
    detail = "Against least squares." + f" The lowest is {clean[0]['estimator']}." * (low != high)
    answer = low if low == high else f"{low} to {high}"
    return [Conclusion("Efficiency without outliers", answer, detail)]


def failures(rows: list[Document]) -> Conclusion:
    total, failed = sum(row["trials"] for row in rows), sum(row["failed"] for row in rows)
    topic = "Trials without a solution"
    if not failed:
        return Conclusion(topic, "None", "Every estimator converged in every trial.", "good")
    names = dict.fromkeys(row["estimator"] for row in rows if row["failed"])
    detail = f"With {listing(names, 8)}. They count as no success, and are not in the RMSE."
    return Conclusion(topic, f"{failed:,} of {total:,}", detail, "warn")


def _result_columns(error: Column, settings: Document) -> list[Column]:
    def rate(name: str) -> Column:
        return c.number(name, f"{name}_rate", ".1f", "%")

    return [
        c.text("estimator"),
        *c.or_else("-", SUCCESS, rate("missed"), rate("wrong"), rate("extra")),
        *c.page_only(rate("breakdown")),
        c.number("FAILED", lambda row: row["failed"] or None),
        *c.or_else(
            "-",
            error,
            c.number("efficiency", "efficiency", ".3f"),
            c.number("coverage", "coverage", ".1f", "%"),
            c.number("iterations", "iterations", ".1f"),
            *own_columns(settings),
        ),
    ]


def _each_scenario(
    document: Document, contests: list[Contest], error: Column, form: Form
) -> list[Table]:
    """A terminal has no room for the scenario in each row, so each has a table of its own."""
    labels, columns, tables = labels_of(document), _result_columns(error, document["settings"]), []
    shown, rest = cut(contests, _MOST_SCENARIOS, form)
    for contest in shown:
        title = capitalized(scenario(contest.rows[0], labels, " sigma"))
        remarks = contest.lowest_error(error) + (rest if contest is shown[-1] else [])
        tables.append(Table(title, contest.rows, columns, heading=title, remarks=remarks))
    return tables


def _all_scenarios(document: Document, contests: list[Contest], error: Column) -> list[Table]:
    labels = labels_of(document)
    planted = c.text("scenario", lambda row: scenario(row, labels))
    keys = {"lowest RMSE": "rmse", "highest success": "success_rate"}
    best = [
        one.rows[0] | {heading: listing(one.leaders(key), 8) for heading, key in keys.items()}
        for one in contests
        if len(one.rows) > 1
    ]
    results = [planted, *_result_columns(error, document["settings"])]
    pairs = [
        planted,
        c.text("estimator"),
        c.text("versus"),
        SUCCESS,
        error,
        *own_columns(document["settings"]),
    ]
    level = "Where several are named, the trials cannot tell them from the first."
    paired = "The first less the second, on the same draws."
    return [
        Table("Best in each scenario", best, [planted, *map(c.text, keys)], level),
        Table("Results", document["rows"], results, marked=lambda row: row["failed"]),
        Table("Differences", document["differences"], pairs, paired),
    ]


def _breakdown(document: Document, form: Form) -> Table:
    def rate(index: int, outliers: int) -> Column:
        return c.number(str(outliers), lambda curve: 100 * curve["breakdown_rate"][index], ".1f")

    curves, rest = cut(document["breakdown"], _MOST_CURVES, form)
    columns = [c.text("estimator"), Column("sigmas", magnitude), c.number("row", "observation")]
    columns += itertools.starmap(rate, enumerate(curves[0]["outliers"] if curves else []))
    told = (
        f"% of trials that fail or end {document['settings']['breakdown_sigmas']:g} sigma off, "
        "by the number of outliers"
    )
    return Table("Breakdown", curves, columns, f"The {told}.", f"Breakdown: {told}", rest)


def _observations(document: Document, form: Form) -> Table:
    rows = document["observations"]
    if document["settings"]["minimal_biases"]:
        rows = sorted(rows, key=lambda one: -(one["mib"] or math.inf) / one["sigma"])
    elif form != "page":
        rows = []
    shown, rest = cut(rows, _MOST_LISTED, form)
    biases = [
        c.number("Baarda's", lambda one: one["mdb"] and one["mdb"] / one["sigma"], ".2f"),
        c.estimate("detectable", "mdb_simulated", ".2f", per="sigma"),
        c.estimate("identifiable", "mib", ".2f", per="sigma"),
        c.estimate("by snooping", "mib_snooping", ".2f", per="sigma"),
    ]
    columns = [
        c.number("row", "observation"),
        c.text("observation", "label"),
        c.number("redundancy", "redundancy", ".3f"),
        *c.or_else("-", *biases[: None if rows and "mib_snooping" in rows[0] else -1]),
    ]
    heading = "Minimal biases in sigmas, worst first (-: none):"
    return Table("Observations", shown, columns, "Minimal biases are in sigmas.", heading, rest)


def _inseparable(document: Document, form: Form) -> Table:
    def sentence(group: Document) -> str:
        rows, more = cut(group["observations"], _MOST_IN_GROUP, form)
        end = f"; {len(group['observations']) - len(rows)} more" if more else ""
        return "; ".join(labels[row] for row in rows) + end

    labels, title = labels_of(document), "Observations whose tests cannot be told apart"
    groups, rest = cut(document["inseparable"], _MOST_LISTED, form)
    return Table(title, groups, [c.text("group", sentence)], remarks=rest, sentence=sentence)
