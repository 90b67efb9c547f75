"""A comparison of linearizers, for a terminal."""

from typing import Any

from jadjust.report.terminal import table


def summary(result: Any) -> str:
    factor, unit = (1e3, " mm") if result.unit == "m" else (1.0, "")
    header = ["method", "status", "iterations", "evaluations", "time ms", "order"]
    cells = [
        [
            *(row.method, row.status, str(row.iterations), str(row.evaluations)),
            f"{1e3 * row.seconds:.1f}",
            "-" if row.order is None else f"{row.order:.1f}",
            "-" if row.error is None else f"{factor * row.error:.1e}",
            "-" if row.error_sigmas is None else f"{row.error_sigmas:.1e}",
        ]
        for row in result.rows
    ]
    lines = [
        f"{result.observations} observations, {result.parameters} unknowns. The minimum, found by "
        f"{result.reference}, has chi-square {result.chi_square:.6g}.",
        "",
        *table([*header, f"error{unit}", "in sigmas"], cells, 2),
    ]
    if result.starts:
        distances = [f"{distance:g}" for distance in result.distances]
        shares = [[row.method, *(f"{s:.0%}" for s in row.at_minimum)] for row in result.rows]
        lines += [
            "",
            f"Share of {result.starts} scattered starts that converge to within one sigma of the "
            "minimum",
            "",
            *table([f"scatter ({result.distance_unit})", *distances], shares),
        ]
    if undamped := [row.method for row in result.rows if not row.damping]:
        lines += ["", f"Without damping: {', '.join(undamped)}."]
    return "\n".join([*lines, *result.notes])
