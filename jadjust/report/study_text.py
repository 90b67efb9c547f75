"""A Monte Carlo study as text, from its `to_dict()`."""

import itertools

from jadjust.report.terminal import cut, fixed, joined, table
from jadjust.report.wording import MM, OUTCOMES, Record, case, labels_of, magnitude, scenario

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
    return joined(sections)


def replayed(replay: Record) -> str:
    labels, sections = replay["labels"], []
    for _, group in itertools.groupby(replay["rows"], case):
        rows = list(group)
        lines = [f"Trial {rows[0]['trial']}, {scenario(rows[0], labels, ' sigma')}"]
        planted = zip(rows[0]["planted"], rows[0]["planted_sigmas"], strict=True)
        lines += [f"  planted {size:+.3g} sigma in {row}: {labels[row]}" for row, size in planted]
        cells = [
            [
                row["estimator"],
                row["status"],
                " ".join(map(str, row["excluded"])) or "none",
                fixed(row["rmse"], 3, MM),
            ]
            for row in rows
        ]
        sections.append(lines + table(["estimator", "status", "excluded", "RMSE mm"], cells, 3))
    return joined(sections)


def _heading(study: Record) -> list[str]:
    problem, settings = study["problem"], study["settings"]
    return [
        f"Study of {problem['source'] or 'a problem'}: {problem['observations']} observations, "
        f"{problem['dof']} degrees of freedom",
        f"{settings['trials']} trials, seed {study['seed']}, {settings['noise']} noise. "
        f"± spans the {100 * settings['confidence']:g}% Monte Carlo interval.",
        "Success: just the outliers are excluded, which is a weight factor below "
        f"{settings['excluded_below']:g}.",
        OUTCOMES,
    ]


def _figure(record: Record, name: str, form: str, factor: float = 1, spread: bool = True) -> str:
    value, ends = record[name], record[f"{name}_interval"]
    if value is None:
        return "-"
    text = f"{factor * value:z{form}}"
    if not spread or None in ends:
        return text
    return f"{text} ±{factor * max(value - ends[0], ends[1] - value):{form}}"


def _scenarios(study: Record, full: bool) -> list[list[str]]:
    groups = [list(group) for _, group in itertools.groupby(study["rows"], case)]
    shown, rest = cut(groups, _MOST_SCENARIOS, full)
    in_metres, labels = study["problem"]["unit"] == "m", labels_of(study)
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
        title = scenario(rows[0], labels, " sigma")
        sections.append([title[0].upper() + title[1:], *table(header, cells)])
        sections[-1] += _verdict(rows, study["differences"], length)
    return [*sections, rest]


def _verdict(rows: list[Record], differences: list[Record], length: tuple[str, float]) -> list[str]:
    """The lowest RMSE against the next, as a paired difference."""
    ranked = sorted((row for row in rows if row["rmse"] is not None), key=lambda row: row["rmse"])
    names = [row["estimator"] for row in ranked[:2]]
    for pair in differences:
        is_theirs = {pair["estimator"], pair["versus"]} == set(names)
        if is_theirs and case(pair) == case(rows[0]):
            low, high = pair["rmse_interval"]
            if low is None or low <= 0 <= high:
                return [f"  The lowest RMSE: {names[0]} and {names[1]} cannot be told apart."]
            by = _figure(pair, "rmse", *length).lstrip("-")
            return [f"  The lowest RMSE: {names[0]}, {by} below {names[1]} on the same draws."]
    return []


def _breakdown(study: Record, full: bool) -> list[str]:
    if not study["breakdown"]:
        return []
    curves, rest = cut(study["breakdown"], 4 * _MOST_LISTED, full)
    cells = [
        [
            curve["estimator"],
            magnitude(curve),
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
    shown, rest = cut(ranked, _MOST_LISTED, full)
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
    labels = labels_of(study)
    groups, rest = cut(study["inseparable"], _MOST_LISTED, full)
    lines = []
    for group in groups:
        rows, more = cut(group["observations"], 4, full)
        end = f"; {len(group['observations']) - len(rows)} more" if more else ""
        lines.append("  " + "; ".join(labels[row] for row in rows) + end)
    return ["Observations whose tests cannot be told apart", *lines, *rest] if lines else []
