"""Rigid figures that touch only in single points, such as two traverses that meet at one mark.

None of them can be joined to another alone. Each is summed up as if the lengths and directions
between its points of contact had been measured, and these ties then place the hinges.
"""

import cmath
from collections import Counter

from jadjust.network.starts.figures.assembly import Assembly
from jadjust.network.starts.observed.ties import SLACK, DirectionSet, Measured, Tie, TieKind, Ties

_MAX_CONTACTS = 8  # the ties between them grow as the square


def with_hinges(assembly: Assembly[complex]) -> Ties | None:
    """The ties of a plane assembly with those summaries added, or None if there are none."""
    ties, placed = assembly.geometry.ties, assembly.main.at
    figures = [figure for figure in assembly.loose if len(figure.at) > 2]
    shared = Counter(point for figure in figures for point in figure.at)
    lines, sets = [], []
    for figure in figures:
        at = figure.at
        hinges = [point for point in at if point in placed or shared[point] > 1]
        outward = [p for p in at if any(other not in at for other in ties.neighbours(p))]
        contacts = list(dict.fromkeys(hinges + outward))[:_MAX_CONTACTS]
        for a in contacts:
            legs = {b: at[b] - at[a] for b in contacts if at[b] != at[a]}
            if figure.scaled:
                lines += [
                    Tie(TieKind.LENGTH, a, b, abs(leg), SLACK * abs(leg))
                    for b, leg in legs.items()
                    if a < b
                ]
            if figure.handed and len(legs) > 1:
                readings = {b: [Measured(cmath.phase(leg), SLACK)] for b, leg in legs.items()}
                sets.append(DirectionSet(a, readings))
    if len(placed) < 2 or len(figures) < 2 or not (lines or sets):
        return None
    return Ties(ties.count, ties.lines + lines, ties.sets + sets)
