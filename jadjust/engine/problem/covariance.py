"""Checks sigmas and covariances, and splits a covariance into sigmas and correlations."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jadjust.arrays import Values, array_module, is_coarse, is_resident, is_traced
from jadjust.errors import InputError

# A matrix, an (m, b, b) array of blocks, or a list of blocks and runs of variances.
Covariance: TypeAlias = ArrayLike | Sequence[ArrayLike]

# What a weight factor f does to a correlated observation. Both rules divide its variance by f.
# "bias" keeps its covariances, as if it had a bias of its own with the variance σ²(1/f − 1).
# "bifactor" keeps its correlations, so that even a tiny f still tells on its neighbours.
FactorRule: TypeAlias = Literal["bias", "bifactor"]

# Correlations that were written with eight digits still count as symmetric.
_ASYMMETRY = 1e-8
# Errors of up to this many sigmas add a third of a percent to a variance.
_HARMLESS_ROUNDING = 0.1


# A block's sigmas, its correlations, and where its runs of correlated observations begin and end.
_CheckedBlock: TypeAlias = tuple[Values, Values, list[tuple[int, int]]]


class Split(NamedTuple):
    sigma: Values  # (n,)
    # For each block size b: the observations of each block, (m, b), and its correlations.
    rows: tuple[np.ndarray, ...]
    correlations: tuple[Values, ...]


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "JAX has been switched back to float32, in which a coordinate of 5,000 km is off by "
            "up to 0.25 m; leave jax_enable_x64 on, or work inside `with jax.enable_x64(True):`"
        )


def check_rounding(values: object, sigma: Values, name: str) -> None:
    """Warn if `values` are float32, and too coarse. They may have a leading axis of members."""
    if is_coarse(values) and not is_traced(values, sigma):
        errors = np.spacing(abs(np.asarray(values))).astype(float) / 2
        warn_of_rounding(errors.reshape(-1, np.size(sigma)), np.reshape(sigma, (1, -1)), name)


def warn_of_rounding(errors: np.ndarray, sigma: Values, name: str) -> None:
    shares = np.divide(errors, sigma, where=sigma > 0, out=np.zeros(errors.shape))
    if (worst := np.fmax.reduce(shares, axis=None, initial=0.0)) > _HARMLESS_ROUNDING:
        warnings.warn(
            f"float32 or a shorter type in {name} causes rounding errors of up to {worst:.2g} "
            "sigmas, which the result's sigmas leave out; use float64 from the source of the "
            "numbers on, and import jadjust before any JAX array is made",
            stacklevel=4,
        )


def as_floats(value: object, name: str, is_batch: bool = False) -> Values:
    """A float64 array. Concrete input stays in NumPy, where checking it compiles nothing.

    Only a batch that is on an accelerator is left there.
    """
    require_float64()
    try:
        if is_batch and isinstance(value, jax.Array) and is_resident(value):
            return value.astype(float) if jnp.isrealobj(value) else as_floats(value, name)
        if is_traced(value):
            return jnp.asarray(value, float)
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        if np.iscomplexobj(cast(ArrayLike, value)):
            raise TypeError("it is complex")
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None


def check_sigma(sigma: Values, observed: Values) -> None:
    """Every observation that is present needs a positive, finite sigma."""
    if is_traced(sigma):
        return
    bad = ~((sigma > 0) & np.isfinite(sigma))
    if not is_traced(observed):
        bad &= ~np.isnan(observed)
    if bad.any():
        where = tuple(np.argwhere(bad)[0].tolist())
        raise InputError(
            f"sigma must be positive and finite, but is {sigma[where]} for observation "
            f"{where[0] if len(where) == 1 else where}; to leave one out, set its value to NaN"
        )


def split(covariance: Covariance, count: int) -> Split:
    if isinstance(covariance, jax.core.Tracer) and covariance.ndim == 3:
        stack = jnp.asarray(covariance)
        if stack.shape[1] == stack.shape[2] > 1 and len(stack) * stack.shape[1] == count:
            # One operation for each block would take for ever to compile.
            sigma = jnp.diagonal(stack, axis1=1, axis2=2) ** 0.5
            rows = np.arange(count).reshape(sigma.shape)
            return Split(sigma.ravel(), (rows,), (stack / (sigma[:, :, None] * sigma[:, None]),))
    blocks = _blocks(covariance)
    size = sum(len(block) for block in blocks)
    if size != count:
        raise InputError(f"the covariance covers {size} observations, but there are {count}")
    xp, sigmas, first = array_module(blocks), [], 0
    by_size: dict[int, list[tuple[np.ndarray, Values]]] = {}
    sound = {} if xp is jnp else _sound_blocks(blocks)
    for number, block in enumerate(blocks):
        sigma, correlation, runs = sound.get(number) or _checked_block(block, first)
        sigmas.append(sigma)
        for begin, end in runs:
            own = first + np.arange(begin, end), correlation[begin:end, begin:end]
            by_size.setdefault(end - begin, []).append(own)
        first += len(block)
    return Split(
        xp.concatenate(sigmas),
        tuple(np.stack([rows for rows, _ in same]) for same in by_size.values()),
        tuple(xp.stack([matrix for _, matrix in same]) for same in by_size.values()),
    )


def _checked_block(block: Values, first: int) -> _CheckedBlock:
    variances = block if block.ndim == 1 else block.diagonal()
    if not is_traced(block) and not np.all((variances > 0) & np.isfinite(variances)):
        bad = int(np.argmin((variances > 0) & np.isfinite(variances)))
        raise InputError(
            f"the variance of observation {first + bad} must be positive and finite, "
            f"but is {variances[bad]}"
        )
    sigma = variances**0.5
    if block.ndim == 1:
        return sigma, block, []
    correlation = block / (sigma[:, None] * sigma[None])
    return sigma, correlation, _independent_runs(correlation, first)


def _sound_blocks(blocks: list[Values]) -> dict[int, _CheckedBlock]:
    """By their numbers, the faultless blocks that do not fall apart, found a size at a time."""
    by_size: dict[int, list[int]] = {}
    for number, block in enumerate(blocks):
        if block.ndim == 2 and len(block) > 1 and block[0, -1] != 0:
            by_size.setdefault(len(block), []).append(number)
    found: dict[int, _CheckedBlock] = {}
    for size, numbers in by_size.items():
        stack = np.array([blocks[number] for number in numbers])
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            sigmas = stack.diagonal(0, 1, 2) ** 0.5
            matrices = stack / (sigmas[:, :, None] * sigmas[:, None])
            if (abs(matrices - matrices.swapaxes(1, 2)) <= _ASYMMETRY).all():
                np.linalg.cholesky(matrices)
                for number, sigma, matrix in zip(numbers, sigmas, matrices, strict=True):
                    found[number] = sigma, matrix, [(0, size)]
    return found


def lowered_correlations(matrices: Values, factors: Values, rule: FactorRule = "bias") -> Values:
    """The correlations (..., b, b) that go with the sigmas σ/√f, for weight factors (..., b).

    An observation without weight is correlated with nothing. The diagonal stays as it is, so
    covariances may stand in for the correlations.
    """
    xp, kept = array_module(matrices, factors), factors > 0
    root = 1.0 * kept
    if rule == "bias" and factors.dtype != bool:
        # No bias has a negative variance, so a factor above 1 keeps the correlations.
        root = root * xp.sqrt(xp.where(kept & (factors < 1), factors, 1.0))
    shares = root[..., :, None] * root[..., None, :]
    diagonal = xp.eye(shares.shape[-1], dtype=bool)[(None,) * (shares.ndim - 2)]
    return xp.where(diagonal, matrices, xp.where(shares > 0, matrices * shares, 0.0))


def _blocks(covariance: Covariance) -> list[Values]:
    if isinstance(covariance, list | tuple) and any(np.ndim(c) == 2 for c in covariance):
        blocks = [as_floats(block, "a covariance block") for block in covariance]
        blocks = [block.reshape(1) if block.ndim == 0 else block for block in blocks]
    elif isinstance(covariance, list | tuple) and _is_list_of_runs(covariance):
        blocks = [as_floats(run, "a run of variances") for run in covariance]
    else:
        matrix = as_floats(covariance, "covariance")
        blocks = list(matrix) if matrix.ndim == 3 else [matrix]
    for block in blocks:
        if block.ndim not in (1, 2) or block.shape[0] != block.shape[-1]:
            raise InputError(f"a covariance block must be square, but has shape {block.shape}")
    return blocks


def _is_list_of_runs(rows: Sequence[ArrayLike]) -> bool:
    """Whether these are vectors that do not form a square matrix."""
    return all(np.ndim(row) == 1 for row in rows) and any(np.size(row) != len(rows) for row in rows)


def _independent_runs(correlation: Values, first: int) -> list[tuple[int, int]]:
    """The diagonal blocks of a correlation matrix that hold more than one observation."""
    size = len(correlation)
    if is_traced(correlation):
        return [(0, size)]
    name = f"the covariance of observations {first} to {first + size - 1}"
    if not np.allclose(correlation, correlation.T, rtol=0, atol=_ASYMMETRY):
        raise InputError(f"{name} is not symmetric, or not finite; give both triangles")
    reach = np.maximum.accumulate(size - np.argmax(correlation[:, ::-1] != 0, axis=1))
    ends = np.flatnonzero(reach == np.arange(1, size + 1)) + 1
    runs = [(b, e) for b, e in zip([0, *ends.tolist()], ends.tolist(), strict=False) if e - b > 1]
    for begin, end in runs:
        try:
            np.linalg.cholesky(correlation[begin:end, begin:end])
        except np.linalg.LinAlgError:
            raise InputError(
                f"{name} is not positive definite; check its off-diagonal entries"
            ) from None
    return runs
