"""Gives a network the corrections of its stations, as far as its observations determine them."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jadjust.errors import listing
from jadjust.network.model.corrections import UNKNOWNS, with_corrections
from jadjust.network.model.data import NetworkData
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.definition import NetworkProblem, lay_out
from jadjust.network.starts import approximation

_INVOLVED = 1e-9  # an unknown's share of a unit null vector that is more than rounding


class Corrected(NamedTuple):
    network: NetworkData
    notes: list[str]


def corrected(plain: NetworkProblem, corrections: Collection[str]) -> Corrected:
    """The network of `plain` with the corrections that leave nothing more open than it does."""
    network, added = with_corrections(plain.network, corrections)
    idle = set(corrections) - {UNKNOWNS[one.role] for one in added.values()}
    notes = [f"no observation is left to correct for {listing(sorted(idle))}"] * bool(idle)
    if not added:
        return Corrected(plain.network, notes)
    table, usable = NetworkTable(network), plain.row_of >= 0
    values = np.nan_to_num(table.given)
    values[: table.coordinates] = plain.values[: table.coordinates]
    values = approximation.oriented(table, usable, approximation.scattered(table, values))
    trial = lay_out(table, usable, values, plain.linearizer)
    null = np.linalg.qr(trial.null_space(trial.start))[0]
    held = []
    # Each unknown that is held takes one direction out of the null space.
    for name in added:
        row = trial.parameter_of[table.extras[name]]
        if row >= 0 and (size := np.linalg.norm(null[row])) > _INVOLVED:
            held.append(name)
            null = null - np.outer(null @ null[row], null[row]) / size**2
    if held:
        notes.append(
            f"held at 0, because the observations cannot tell it from the coordinates or from the "
            f"other corrections: {listing(held)}; sights to more fixed points would determine it"
        )
    return Corrected(with_corrections(plain.network, corrections, held)[0], notes)
