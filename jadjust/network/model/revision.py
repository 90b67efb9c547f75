"""A network that was read in another way than it was written, with what to tell the user."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jadjust.errors import listing
from jadjust.network.model.data import Correlated, NetworkData, Observation, line_of


class Revision(NamedTuple):
    """`network` is the very one that was given, unless something changed. Rows keep their order.

    `notes` has at most one text for each topic, such as "faces".
    """

    network: NetworkData
    notes: Mapping[str, str] = {}


def with_observations(
    network: NetworkData, changed: Mapping[int, Observation], reversed_rows: Collection[int] = ()
) -> NetworkData:
    """A copy with these rows replaced. The errors of reversed ones now count the other way."""
    if not changed:
        return network
    observations = [changed.get(row, one) for row, one in enumerate(network.observations)]
    blocks = []
    for block in network.correlated:
        signs = np.array([-1.0 if row in reversed_rows else 1.0 for row in block.rows])
        covariance = block.with_sigmas([observations[row].sigma for row in block.rows])
        blocks.append(Correlated(block.first, covariance * np.outer(signs, signs)))
    return replace(network, observations=observations, correlated=blocks)


def named(network: NetworkData, rows: Iterable[int]) -> str:
    """For a note: the first few of these observations, each with its line if it has one."""
    observations = map(network.observations.__getitem__, sorted(rows))
    places = ((one, line_of(one.file, one.line, network.source)) for one in observations)
    return listing((one.label + f" ({place})" * bool(one.line) for one, place in places), 2)
