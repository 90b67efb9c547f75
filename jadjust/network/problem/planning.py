"""A planned network: what its observations would read if they had no errors."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from jadjust.errors import InputError
from jadjust.network.model.data import NetworkData
from jadjust.network.model.exclusions import listing
from jadjust.network.model.table import NetworkTable
from jadjust.network.problem.preparation import prepare

# Their precision does not depend on where the points are.
_LINEAR_KINDS = frozenset({"dh", "dx", "dy", "dz", "x", "y", "z"})

NetworkType = TypeVar("NetworkType", bound=NetworkData)


def without_errors(network: NetworkType, free: bool = False) -> NetworkType:
    """A copy whose values are computed from the coordinates, with a priori sigmas.

    Measured values serve only to find coordinates that are not given.
    """
    if not network.observations:
        raise InputError(f"{network.source or 'the network'}: there are no observations")
    measured = all(math.isfinite(one.value) for one in network.observations)
    filled = [
        one if math.isfinite(one.value) else replace(one, value=1.0) for one in network.observations
    ]
    network = replace(network, observations=filled, notes=list(network.notes), aposteriori=False)
    table = NetworkTable(network)
    values = table.given.copy()
    wanted = (table.slots_in_use(np.ones(len(filled), bool)) > 0) & (table.fixed | table.adjusted)
    if (wanted & np.isnan(values)).any():
        if measured:
            values = np.where(np.isnan(values), _starts(network, free), values)
        else:
            values = _with_zeros(table, wanted & np.isnan(values))
    parts = [(values[stack.slots], *stack.constants) for stack in table.stacks]
    found = _predict(tuple(stack.function for stack in table.stacks), parts)
    readings = table.values.copy()
    for stack, predicted in zip(table.stacks, found, strict=True):
        readings[stack.observations] = np.ravel(predicted)
    # What cannot be computed is left out by the adjustment, which says why.
    readings = np.where(np.isfinite(readings), readings, table.values)
    readings = np.where(table.angular, readings % math.tau, readings)
    places = np.where(np.isnan(values), None, values)[: table.coordinates].reshape(-1, 3).tolist()  # type: ignore[call-overload]
    return replace(
        network,
        points={
            name: replace(point, x=x, y=y, z=z)
            for (name, point), (x, y, z) in zip(network.points.items(), places, strict=False)
        },
        observations=[
            replace(one, value=value) for one, value in zip(filled, readings.tolist(), strict=True)
        ],
    )


def _starts(network: NetworkData, free: bool) -> np.ndarray:
    layout = prepare(network, free)
    return layout.slot_values(layout.start)


def _with_zeros(table: NetworkTable, missing: np.ndarray) -> np.ndarray:
    network = table.network
    curved = np.array([one.kind not in _LINEAR_KINDS for one in network.observations])

    def names(slots: np.ndarray) -> str:
        return listing([table.names[number] for number in np.unique(np.flatnonzero(slots) // 3)])

    if (needed := missing & (table.slots_in_use(curved) > 0)).any():
        raise InputError(
            f"{network.source or 'the network'}: a plan needs approximate coordinates, "
            f"but some are missing for {names(needed)}"
        )
    network.notes.append(
        f"missing coordinates of {names(missing)} were set to 0, which changes no precision"
    )
    return np.where(missing, 0.0, table.given)


@partial(jax.jit, static_argnums=0)
def _predict(functions: tuple[Any, ...], parts: list[Any]) -> list[Any]:
    return [jax.vmap(function)(*part) for function, part in zip(functions, parts, strict=True)]
