"""Anderson's extrapolation of ordinary reweighting, which alone converges only linearly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A jump changes no factor by more than this share.
_LONGEST_JUMP = 0.3
# Plain reweighting always converges, so it finishes whatever the jumps have not.
_GIVE_UP_AFTER = 200


class LastProposal(NamedTuple):
    factors: Array  # what the last reweighting asked for
    change: Array  # and how that differed from the factors before it


def extrapolated(
    old: Array, asked: Array, last: LastProposal, count: Array, below: float
) -> tuple[Array, LastProposal]:
    """The factors to try instead of `asked`, if none would change by more than `below`."""
    change = asked - old
    turn = change - last.change
    length, last_length = (change**2).sum(0), (last.change**2).sum(0)
    share = -(change * turn).sum(0) / (turn**2).sum(0)
    way = asked - last.factors
    limit = _LONGEST_JUMP / jnp.where(asked > 0, abs(way) / asked, 0.0).max(0)
    helps = (length < last_length) & (count < _GIVE_UP_AFTER) & (abs(change).max(0) <= below)
    share = jnp.where(helps, jnp.clip(share, -limit, limit), 0.0)
    return jnp.minimum(asked + share[None] * way, 1.0), LastProposal(asked, change)
