"""A least-squares problem: a model, observations, their precision, and perhaps a datum."""

import copy
import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jadjust.arrays import PyTree, UserFunction, Values, is_traced
from jadjust.engine.jaxtools.closures import is_own, result_of
from jadjust.engine.jaxtools.pytrees import STATIC, register, shapes_of
from jadjust.engine.problem.covariance import (
    Covariance,
    as_floats,
    check_rounding,
    check_sigma,
    split,
)
from jadjust.errors import InputError

# With a smaller share of an undetermined direction, the datum parameters hold it only by rounding.
_LEAST_STRENGTH = 1e-9
MOST_COMPONENTS = 3  # of a vector


@dataclass(frozen=True, eq=False)
class Group:
    """Many observations of one kind, each a function of the few parameters that it touches.

    Args:
        function: `function(p, *constants)` predicts one observation, or d of them, from
            `p = values[indices[i]]` and row i of each constant. `values` is the flat parameter
            vector, followed by the problem's flattened `args`.
        indices: An (m, k) array of whole numbers.
        constants: Arrays of m rows, with error-free values.
        rows: The positions in `observed`, (m,) or (m, d). By default the groups follow one another.

    Example:
        Two unknown heights, and a known one that comes third.

        >>> import jadjust as ja
        >>> rises = ja.Group(lambda h: h[1] - h[0], [[2, 0], [0, 1], [1, 2]])
        >>> loop = ja.Problem([rises], [1.0, 2.0, -3.3], args=(100.0,))
        >>> print(ja.solve(loop, [0.0, 0.0]).params.round(6))
        [101.1 103.2]
    """

    function: UserFunction
    indices: ArrayLike
    constants: Sequence[PyTree] = ()
    rows: ArrayLike | None = None


class _CheckedGroup(NamedTuple):
    function: UserFunction
    indices: np.ndarray
    constants: tuple[PyTree, ...]
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Structure:
    """What is analysed on the host. Problems with equal structures share that analysis."""

    functions: tuple[UserFunction, ...]
    constraints: UserFunction | None
    shape: tuple[int, ...]
    # Both are empty for a whole-model function.
    indices: tuple[np.ndarray, ...]
    rows: tuple[np.ndarray, ...]
    correlated: tuple[np.ndarray, ...]
    vectors: np.ndarray | None = None  # as `vector_table` gives them

    def __post_init__(self) -> None:
        digest = hashlib.sha256()
        vectors = () if self.vectors is None else (self.vectors,)
        for table in (*self.indices, *self.rows, *self.correlated, *vectors):
            digest.update(repr(table.shape).encode() + table.tobytes())
        key = (_with_twins(self.functions), self.constraints, self.shape, digest.digest())
        self.__dict__["_key"] = key

    @cached_property
    def is_own(self) -> bool:
        """Whether all functions are the package's own."""
        return is_own((*self.functions, self.constraints))

    def with_functions(
        self, functions: tuple[UserFunction, ...], constraints: UserFunction | None
    ) -> "Structure":
        """Unlike `replace`, this does not read the tables again."""
        new, key = copy.copy(self), (_with_twins(functions), constraints, *vars(self)["_key"][2:])
        vars(new).update(functions=functions, constraints=constraints, _key=key)
        vars(new).pop("is_own", None)
        return new

    def constraints_on(self, unknowns: int) -> UserFunction | None:
        if self.constraints is not None and unknowns == 0:
            raise InputError("constraints are on parameters, but no start is given")
        return self.constraints

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and vars(self)["_key"] == vars(other)["_key"]

    def __hash__(self) -> int:
        return hash(vars(self)["_key"][2:])


def _with_twins(functions: tuple[UserFunction, ...]) -> tuple[tuple[UserFunction, int], ...]:
    """Each with the first place of the same object. Equal traces share their values only then."""
    first: dict[int, int] = {}
    return tuple((f, first.setdefault(id(f), place)) for place, f in enumerate(functions))


class Datum(NamedTuple):
    """The conditions matrix·(params − origin) = 0, one for each undetermined direction.

    Holding the parameters `pins` would remove the defect too. The factor is computed that way,
    which keeps it sparse, and the solution is then moved onto the conditions.
    """

    matrix: Values  # (d, u)
    origin: Values  # (u,)
    pins: Values  # (d,)


def minimum_norm(null: np.ndarray, selected: np.ndarray, origin: np.ndarray) -> Datum:
    """The datum in which the `selected` parameters move least from `origin`.

    `null` is a (u, d) basis of the undetermined directions.
    """
    basis = np.linalg.qr(null)[0]
    matrix, strength, _ = np.linalg.svd(basis * np.asarray(selected)[:, None], full_matrices=False)
    if strength.size and strength.min() < _LEAST_STRENGTH:
        raise InputError(
            f"the datum parameters remove only {np.sum(strength >= _LEAST_STRENGTH)} of "
            f"{len(strength)} undetermined directions; select more of them"
        )
    # Pivoting puts the pins far apart, which keeps the pinned factor well conditioned.
    pins, rest = [], matrix.copy()
    for _ in strength:
        pins.append(int(np.argmax((rest**2).sum(1))))
        direction = rest[pins[-1]] / np.linalg.norm(rest[pins[-1]])
        rest -= np.outer(rest @ direction, direction)
    matrix = matrix.T * np.asarray(selected)[None]
    return Datum(matrix, np.array(origin, float), np.array(pins, np.int32))


@register
@dataclass(init=False, eq=False, repr=False)
class Problem:
    """Observations, their precision, and the model that predicts them.

    Args:
        model: A pure JAX function `model(params, *args)` whose result has the shape of `observed`,
            or a list of `Group`s, which is faster for large sparse problems.
        observed: The observations. NaN marks a missing one.
        sigma: One number, or an array that broadcasts to `observed`. By default it is 1.
        covariance: In place of `sigma`: a matrix, an (m, b, b) array of diagonal blocks, or a list
            of blocks in which a vector is a run of plain variances.
        args: Known values, which the model gets after the parameters.
        period: Wraps residuals: 2π for an angle in radians, and 0 for anything else.
        constraints: A function `constraints(params, *args)` whose values must be 0.
        datum: The minimum-norm conditions of a free network, as `Network.problem` sets them.
        vectors: For each vector of two or three components, their positions in `observed`. Only
            estimators and studies that take vectors as a whole read this. Without it they take the
            last axis of `observed`, if it is that short, or else such blocks of the covariance.

    Raises:
        InputError: If shapes do not fit, or a sigma or the covariance is not positive.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> line = ja.Problem(lambda p, t: p[0] + p[1] * t, [1.0, 3.0, 5.0], args=([0, 1, 2],))
        >>> print(ja.solve(line, jnp.zeros(2)).params.round(6))
        [1. 2.]
    """

    observed: Values
    sigma: Values
    args: tuple[Any, ...]
    period: Values | None
    correlations: tuple[Values, ...]
    constants: tuple[tuple[PyTree, ...], ...]
    datum: Datum | None
    structure: Structure = field(metadata=STATIC)
    # Once captured: the further arguments of each function, and last those of the constraints.
    closed: tuple[tuple[PyTree, ...], ...] = field(default=(), kw_only=True)

    def __init__(
        self,
        model: UserFunction | Group | Sequence[Group],
        observed: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        covariance: Covariance | None = None,
        args: Sequence[PyTree] = (),
        period: ArrayLike | None = None,
        constraints: UserFunction | None = None,
        datum: Datum | None = None,
        vectors: Iterable[ArrayLike] | None = None,
    ) -> None:
        self.observed = _observations(observed)
        shape = self.observed.shape
        self.args = checked_args(args)
        self.datum = datum if datum is not None and len(datum.pins) else None
        self.period = None if period is None else _broadcast(period, shape, "period")
        if self.period is not None and not is_traced(self.period) and not self.period.any():
            self.period = None
        correlated = self._set_precision(sigma, covariance)
        check_rounding(observed, self.sigma, "observed")
        table = None if vectors is None else vector_table(vectors, self.observed.size)
        if callable(model):
            self.constants = ()
            self.structure = Structure((model,), constraints, shape, (), (), correlated, table)
        else:
            groups = _checked_groups(model, self.observed.size)
            self.constants = tuple(group.constants for group in groups)
            self.structure = Structure(
                tuple(group.function for group in groups),
                constraints,
                shape,
                tuple(group.indices for group in groups),
                tuple(group.rows for group in groups),
                correlated,
                table,
            )

    def replace(
        self,
        *,
        observed: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        covariance: Covariance | None = None,
        args: Sequence[PyTree] | None = None,
        datum: Datum | None = None,
    ) -> "Problem":
        """A copy with other numbers, which shares this problem's compiled programs.

        Args:
            observed: Other observations, of the same shape.
            sigma: Other sigmas. The correlations stay.
            covariance: Another covariance.
            args: Other known values.
            datum: Another datum.
        """
        new, shape = copy.copy(self), self.structure.shape
        if observed is not None:
            new.observed = _observations(observed)
            if new.observed.shape != shape:
                raise InputError(f"observed has shape {new.observed.shape}, but must have {shape}")
        if covariance is not None:
            correlated = new._set_precision(sigma, covariance)
            new.structure = replace(self.structure, correlated=correlated)
        elif sigma is not None:
            new.sigma = _broadcast(sigma, shape, "sigma")
        check_sigma(new.sigma, new.observed)
        check_rounding(observed, new.sigma, "observed")
        if args is not None:
            new.args = checked_args(args)
        if datum is not None:
            new.datum = datum if len(datum.pins) else None
        return new

    def _set_precision(
        self, sigma: ArrayLike | None, covariance: Covariance | None
    ) -> tuple[np.ndarray, ...]:
        shape = self.observed.shape
        if covariance is None:
            self.sigma = _broadcast(1 if sigma is None else sigma, shape, "sigma")
            self.correlations = ()
            check_sigma(self.sigma, self.observed)
            return ()
        if sigma is not None:
            raise InputError("give sigma or covariance, not both")
        flat, rows, self.correlations = split(covariance, self.observed.size)
        self.sigma = flat.reshape(shape)
        return rows

    def __repr__(self) -> str:
        names = ", ".join(getattr(f, "__name__", "model") for f in self.structure.functions)
        return f"Problem({names}; {int(np.prod(self.structure.shape))} observations)"


def vector_table(vectors: Iterable[ArrayLike], count: int) -> np.ndarray:
    """The rows of each vector, (m, 3), with -1 where it has no such component."""
    listed = [np.asarray(rows) for rows in (vectors if np.iterable(vectors) else [()])]
    table = np.full((len(listed), MOST_COMPONENTS), -1)
    for number, rows in enumerate(listed):
        is_short = rows.ndim == 1 and 1 < len(rows) <= MOST_COMPONENTS
        if not (is_short and rows.dtype.kind in "iu" and 0 <= rows.min() <= rows.max() < count):
            raise InputError(
                f"vector {number} must list two or three positions in observed, from 0 to "
                f"{count - 1}; write vectors=[[0, 1, 2], [3, 4, 5]]"
            )
        table[number, : len(rows)] = rows
    if (uses := np.bincount(table[table >= 0], minlength=1)).max() > 1:
        raise InputError(f"observation {uses.argmax()} is named twice in vectors")
    return table


def checked_args(args: object) -> tuple[PyTree, ...]:
    """`args` with every leaf an array of its own, so that later changes cannot reach a result."""
    if not isinstance(args, tuple | list):
        raise InputError("args must be a tuple; for one argument write args=(value,)")

    def is_numbers(value: object) -> bool:
        plain = int | float | np.number | list
        return isinstance(value, list) and all(isinstance(item, plain) for item in value)

    def own(value: object) -> Values:
        if isinstance(value, jax.Array):
            return value
        try:
            array = np.array(value)
        except ValueError:
            raise InputError("the rows of a nested list in args must be equally long") from None
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"args may hold only numbers and arrays, not {value!r}; "
                "bind anything else to the model with functools.partial"
            )
        return array

    return tuple(jax.tree.map(own, arg, is_leaf=is_numbers) for arg in args)


def _observations(observed: ArrayLike) -> Values:
    values = as_floats(observed, "observed")
    values = values.reshape(1) if values.ndim == 0 else values
    if values.size == 0:
        raise InputError("observed is empty; a problem needs at least one observation")
    if is_traced(values):
        return values
    if np.isinf(values).any():
        raise InputError(
            f"observation {int(np.argmax(np.isinf(values)))} is infinite; "
            "to leave it out, set it to NaN"
        )
    return values.copy()


def _broadcast(value: ArrayLike, shape: tuple[int, ...], name: str) -> Values:
    values = as_floats(value, name)
    try:
        if is_traced(values):
            return jax.numpy.broadcast_to(values, shape)
        return np.broadcast_to(values, shape).copy()
    except ValueError:
        raise InputError(
            f"{name} has shape {values.shape}, which does not fit observed with shape {shape}"
        ) from None


def _checked_groups(groups: object, count: int) -> list[_CheckedGroup]:
    groups = [groups] if isinstance(groups, Group) else groups
    if not isinstance(groups, Sequence) or not all(isinstance(g, Group) for g in groups):
        raise InputError("the model must be a function, or a list of ja.Group")
    checked, first = [], 0
    for number, group in enumerate(groups):
        name = f"group {number} ({getattr(group.function, '__name__', 'function')})"
        indices = np.asarray(group.indices)
        if len(indices) == 0:
            continue
        if indices.ndim != 2 or indices.dtype.kind not in "iu" or indices.min() < 0:
            raise InputError(f"the indices of {name} must be an (m, k) array of integers from 0 up")
        constants = checked_args(group.constants)
        if any(np.shape(c)[:1] != indices.shape[:1] for c in jax.tree.leaves(constants)):
            raise InputError(f"each constant of {name} needs {len(indices)} rows, like its indices")
        if group.rows is None:
            one = shapes_of(constants, 1)
            height = math.prod(result_of(group.function, name, np.zeros(indices.shape[1]), *one)[0])
            rows = first + np.arange(len(indices) * height).reshape(-1, height)
        else:
            rows = np.asarray(group.rows, int)
            if rows.shape[:1] != indices.shape[:1]:
                raise InputError(f"{name} has {len(indices)} rows of indices, but not as many rows")
        first += rows.size
        rows = rows.reshape(len(indices), -1)
        checked.append(_CheckedGroup(group.function, indices.astype(np.int32), constants, rows))
    if first != count:
        raise InputError(f"the groups predict {first} observations, but observed holds {count}")
    if not np.array_equal(np.sort(np.concatenate([g.rows.ravel() for g in checked])), range(count)):
        raise InputError("the rows of the groups must name each observation exactly once")
    return checked
