"""Checks what a user passes for a batch, and gives every array a leading axis of members."""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jadjust.arrays import PyTree, Values, array_module, is_coarse, is_traced, on_host
from jadjust.engine.equations.formulation import formulate
from jadjust.engine.equations.model import Inputs
from jadjust.engine.problem.covariance import as_floats, check_rounding
from jadjust.engine.problem.definition import Problem, checked_args
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.errors import InputError


def one_member(problem: Problem, start: PyTree, layout: ParameterLayout) -> Inputs:
    flat = layout.flatten(start)
    if not is_traced(flat) and not np.isfinite(flat).all():
        bad = int(np.argmin(np.isfinite(flat)))
        raise InputError(f"start must be finite, but parameter {bad} is {flat[bad]}")
    args = jax.tree.map(lambda leaf: on_host(leaf)[None], problem.args)
    return Inputs(flat[None], _row(problem.observed), _row(problem.sigma), args)


def many_members(
    problem: Problem,
    start: PyTree,
    observed: ArrayLike | None,
    sigma: ArrayLike | None,
    args: Sequence[PyTree] | None,
    own_starts: bool | None,
) -> tuple[Inputs, ParameterLayout]:
    shape = problem.structure.shape
    counts: dict[str, int] = {}
    given = observed
    if observed is None:
        observed = _row(problem.observed)
    else:
        observed = as_floats(observed, "observed", is_batch=True)
        if observed.shape[1:] == shape:
            counts["observed"] = len(observed)
        elif observed.shape != shape:
            raise InputError(
                f"observed has shape {observed.shape}, but a batch needs (members, "
                f"{', '.join(map(str, shape))})"
            )
        observed = observed.reshape(-1, problem.observed.size)
    sigma = _row(problem.sigma) if sigma is None else _sigmas(sigma, shape, counts)
    args = _arguments(problem.args, args, counts)

    if own_starts is None:
        own_starts = _has_own_starts(problem, start, next(iter(counts.values()), None))
    layout = ParameterLayout.of(start, int(own_starts))
    if own_starts:
        lengths = {leaf.shape[0] if leaf.ndim else -1 for leaf in jax.tree.leaves(start)}
        if len(lengths) > 1 or -1 in lengths:
            raise InputError("every array in start needs the same leading axis of members")
        counts["start"] = lengths.pop()
    if not counts:
        raise InputError(
            "nothing has a batch axis; give observed, sigma, args or start a leading axis of "
            "members, or call ja.solve"
        )
    if len(set(counts.values())) > 1:
        told = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"the inputs differ in their number of members: {told}")
    if 0 in counts.values():
        raise InputError("the batch has no members")
    _refuse_sigmas(sigma, observed)
    if is_coarse(given) and not is_traced(sigma):
        check_rounding(given, np.fmin.reduce(sigma), "observed")
    flat = layout.flatten(start)
    return Inputs(flat if own_starts else flat[None], observed, sigma, args), layout


def _row(values: Values) -> Values:
    return on_host(values).reshape(1, -1)


def _sigmas(sigma: ArrayLike, shape: tuple[int, ...], counts: dict[str, int]) -> Values:
    sigma = as_floats(sigma, "sigma", is_batch=True)
    xp = array_module(sigma)
    members = len(sigma) if sigma.ndim > len(shape) else 1
    if sigma.ndim > len(shape) and (members > 1 or not counts):
        counts["sigma"] = members
    try:
        # The copy keeps later changes to the caller's array away from the result's statistics.
        return xp.array(xp.broadcast_to(sigma, (members, *shape))).reshape(members, -1)
    except ValueError:
        raise InputError(
            f"sigma has shape {sigma.shape}, which fits neither observations of shape {shape} "
            "nor a batch of them; one number for each member needs the shape (members, 1)"
        ) from None


def _refuse_sigmas(sigma: Values, observed: Values) -> None:
    """A NaN gives its member a status, but a sigma that is not positive is a mistake."""
    if is_traced(sigma, observed) or sigma.min() > 0:
        return
    bad = (sigma <= 0) & ~np.isnan(observed)
    if bad.any():
        member, row = np.argwhere(bad)[0]
        raise InputError(
            f"sigma must be positive, but is {sigma[min(member, len(sigma) - 1), row]} for "
            f"observation {row} of member {member}; to leave one out, set its value to NaN"
        )


def _arguments(
    shared: tuple[PyTree, ...], given: Sequence[PyTree] | None, counts: dict[str, int]
) -> tuple[PyTree, ...]:
    given = shared if given is None else checked_args(given)
    if jax.tree.structure(given) != jax.tree.structure(shared):  # type: ignore[operator]
        raise InputError("args must be built like the problem's args, with the same entries")

    def with_members(path: jax.tree_util.KeyPath, old: Values, new: Values) -> Values:
        name = "args" + jax.tree_util.keystr(path)
        if new.shape == old.shape:
            return on_host(new)[None]
        if new.shape[1:] != old.shape:
            raise InputError(
                f"{name} has shape {new.shape}; it must have the problem's shape {old.shape}, "
                "or that after a leading axis of members"
            )
        counts[name] = len(new)
        return array_module(new).asarray(new)

    return jax.tree_util.tree_map_with_path(with_members, shared, given)


def _has_own_starts(problem: Problem, start: PyTree, members: int | None) -> bool:
    """Whether `start` has a batch axis. Only the model knows the shape of its parameters."""
    leaves = jax.tree.leaves(start)
    if any(leaf.ndim == 0 or leaf.size == 0 for leaf in leaves):
        return False
    if problem.structure.indices and len(leaves) == 1 and leaves[0].ndim == 1:
        return False

    def fits(batch_axes: int) -> bool:
        try:
            formulate(problem, ParameterLayout.of(start, batch_axes))
        except InputError:
            return False
        return True

    whole_is_too_big = ParameterLayout.of(start).size > problem.observed.size
    if members is not None and any(len(leaf) != members for leaf in leaves):
        return not fits(0) and fits(1)
    if not fits(1):
        return False
    if members is None or whole_is_too_big or not fits(0):
        return True
    raise InputError(
        f"start could be one start or one for each of the {members} members; "
        "say which with own_starts=False or own_starts=True"
    )
