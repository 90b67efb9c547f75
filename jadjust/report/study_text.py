"""A Monte Carlo study as text, from its `to_dict()`."""

import itertools
from collections.abc import Sequence
from typing import Any

from jadjust.report.text import printable, table

Record = dict[str, Any]
_MOST_SCENARIOS = 12
_MOST_LISTED = 10


def summary(study: Record, full: bool = False) -> str:
    """With `full`, no list is cut short."""
    sections = [
        _heading(study),
        *_scenarios(study, full),
        _breakdown(study, full),
        _critical_values(study),
        _biases(study, full),
        _inseparable(study, full),
    ]
    return "\n\n".join("\n".join(map(printable, lines)) for lines in sections if lines) + "\n"


def replayed(replay: Record) -> str:
    labels, lines = replay["labels"], []
    for _, group in itertools.groupby(replay["rows"], _scenario_of):
        rows = list(group)
        lines.append(f"Trial {rows[0]['trial']}, {_title(rows[0], labels)}")
        planted = zip(rows[0]["planted"], rows[0]["planted_sigmas"], strict=True)
        lines += [f"  planted {size:+.3g} sigma in {row}: {labels[row]}" for row, size in planted]
        cells = [
            [
                row["estimator"],
                row["status"],
                " ".join(map(str, row["excluded"])) or "none",
                "" if row["rmse"] is None else f"{1e3 * row['rmse']:.3f}",
            ]
            for row in rows
        ]
        lines += [*table(["estimator", "status", "excluded", "RMSE mm"], cells, 3), ""]
    return "\n".join(map(printable, lines))


def _heading(study: Record) -> list[str]:
    problem, settings = study["problem"], study["settings"]
    return [
        f"Study of {problem['source'] or 'a problem'}: {problem['observations']} observations, "
        f"{problem['dof']} degrees of freedom",
        f"{settings['trials']} trials, seed {study['seed']}, {settings['noise']} noise. "
        f"± spans the {100 * settings['confidence']:g}% Monte Carlo interval.",
        "Success: just the outliers are excluded, which is a weight factor below "
        f"{settings['excluded_below']:g}.",
    ]


def _scenario_of(row: Record) -> list[Any]:
    return [row[key] for key in ("outliers", "magnitude", "magnitude_range", "observation")]


def _size(row: Record) -> str:
    return " to ".join(f"{end:g}" for end in row["magnitude_range"] or [row["magnitude"]])


def _title(row: Record, labels: Any) -> str:
    if not row["outliers"]:
        return "no outliers"
    place = "" if row["observation"] is None else f", in {labels[row['observation']]}"
    return f"{row['outliers']} outlier{'s' * (row['outliers'] > 1)} of {_size(row)} sigma{place}"


def _labels(study: Record) -> dict[int, str]:
    return {one["observation"]: one["label"] for one in study["observations"]}


def _figure(record: Record, name: str, form: str, factor: float = 1, spread: bool = True) -> str:
    value, ends = record[name], record[f"{name}_interval"]
    if value is None:
        return "-"
    text = f"{factor * value:z{form}}"
    if not spread or None in ends:
        return text
    return f"{text} ±{factor * max(value - ends[0], ends[1] - value):{form}}"


def _cut(items: Sequence[Any], most: int, full: bool) -> tuple[Sequence[Any], list[str]]:
    if full or len(items) <= most:
        return items, []
    return items[:most], [f"  ... and {len(items) - most} more; --full prints all"]


def _scenarios(study: Record, full: bool) -> list[list[str]]:
    groups = [list(group) for _, group in itertools.groupby(study["rows"], _scenario_of)]
    shown, rest = _cut(groups, _MOST_SCENARIOS, full)
    in_metres, labels = study["problem"]["unit"] == "m", _labels(study)
    length = (".3f", 1e3) if in_metres else (".3g", 1.0)
    header = ["estimator", "success %", "missed", "wrong", "extra", "FAILED"]
    header += ["RMSE" + " mm" * in_metres, "efficiency", "coverage %", "iterations"]
    sections = []
    for rows in shown:
        cells = [
            [
                row["estimator"],
                _figure(row, "success_rate", ".1f", 100),
                *(_figure(row, f"{name}_rate", ".1f", 100, False) for name in header[2:5]),
                str(row["failed"] or ""),
                _figure(row, "rmse", *length),
                _figure(row, "efficiency", ".3f", spread=False),
                _figure(row, "coverage", ".1f", 100, False),
                _figure(row, "iterations", ".1f", spread=False),
            ]
            for row in rows
        ]
        title = _title(rows[0], labels)
        sections.append([title[0].upper() + title[1:], *table(header, cells)])
        sections[-1] += _verdict(rows, study["differences"], length)
    return [*sections, rest]


def _verdict(rows: list[Record], differences: list[Record], length: tuple[str, float]) -> list[str]:
    """The lowest RMSE against the next, as a paired difference."""
    ranked = sorted((row for row in rows if row["rmse"] is not None), key=lambda row: row["rmse"])
    names = [row["estimator"] for row in ranked[:2]]
    for pair in differences:
        is_theirs = {pair["estimator"], pair["versus"]} == set(names)
        if is_theirs and _scenario_of(pair) == _scenario_of(rows[0]):
            low, high = pair["rmse_interval"]
            if low is None or low <= 0 <= high:
                return [f"  The lowest RMSE: {names[0]} and {names[1]} cannot be told apart."]
            by = _figure(pair, "rmse", *length).lstrip("-")
            return [f"  The lowest RMSE: {names[0]}, {by} below {names[1]} on the same draws."]
    return []


def _breakdown(study: Record, full: bool) -> list[str]:
    if not study["breakdown"]:
        return []
    curves, rest = _cut(study["breakdown"], 4 * _MOST_LISTED, full)
    cells = [
        [
            curve["estimator"],
            _size(curve),
            "" if curve["observation"] is None else str(curve["observation"]),
            *(f"{100 * rate:.1f}" for rate in curve["breakdown_rate"]),
        ]
        for curve in curves
    ]
    return [
        f"Breakdown: % of trials that fail or end {study['settings']['breakdown_sigmas']:g} "
        "sigma off, by the number of outliers",
        *table(["estimator", "sigmas", "row", *map(str, curves[0]["outliers"])], cells),
        *rest,
    ]


def _critical_values(study: Record) -> list[str]:
    cells = [[f"{c['alpha']:g}", _figure(c, "value", ".3f")] for c in study["critical_values"]]
    title = "Critical values of the largest standardized residual"
    return [title, *table(["alpha", "value"], cells)] if cells else []


def _biases(study: Record, full: bool) -> list[str]:
    if not study["settings"]["minimal_biases"]:
        return []
    ranked = sorted(study["observations"], key=lambda o: -(o["mib"] or float("inf")) / o["sigma"])
    shown, rest = _cut(ranked, _MOST_LISTED, full)
    cells = [
        [
            str(one["observation"]),
            one["label"],
            f"{one['redundancy']:.3f}",
            f"{one['mdb'] / one['sigma']:.2f}" if one["mdb"] else "-",
            *(_figure(one, name, ".2f", 1 / one["sigma"]) for name in ("mdb_simulated", "mib")),
        ]
        for one in shown
    ]
    header = ["row", "observation", "redundancy", "Baarda's", "detectable", "identifiable"]
    return ["Minimal biases in sigmas, worst first (-: none)", *table(header, cells, 2), *rest]


def _inseparable(study: Record, full: bool) -> list[str]:
    labels = _labels(study)
    groups, rest = _cut(study["inseparable"], _MOST_LISTED, full)
    lines = []
    for group in groups:
        rows, more = _cut(group["observations"], 4, full)
        end = f"; {len(group['observations']) - len(rows)} more" if more else ""
        lines.append("  " + "; ".join(labels[row] for row in rows) + end)
    return ["Observations whose tests cannot be told apart", *lines, *rest] if lines else []
