"""Least trimmed squares and the MM-estimator: their settings, and what they minimize."""

from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jadjust.arrays import Scalar, Values, is_traced
from jadjust.engine.jaxtools.pytrees import STATIC, pytree
from jadjust.engine.robust.weight_functions import BuiltInFunction, biweight, check_positive
from jadjust.errors import InputError

# With these constants, the biweight's loss averages 1/2 over normal errors of 1, 2 or 3 components.
_HALF_LOSS_AT = (1.547644980928, 2.660803392947, 3.452881650524)
# Newton's iteration for the logarithm of a scale ends with this step. Bisection alone, from any
# bracket, would be there after the most steps.
_SCALE_TOLERANCE, _MOST_SCALE_STEPS = 1e-10, 50
# The limit of the h least is guessed so often from the counts at the ends of its bracket, but not
# nearer to one than this share. Where ties defeat that, bisection follows.
_GUESSES, _LEAST_SHARE = 16, 0.1


class FromSubsets(BuiltInFunction):
    """The base of the estimators that search for their start."""

    subsets: int

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_positive(name, value)
        if is_traced(self.subsets) or self.subsets % 1:
            raise InputError(f"subsets must be a whole number, not {self.subsets}")
        vars(self)["subsets"] = int(self.subsets)


@pytree
class LTS(FromSubsets):
    """Least trimmed squares: the h observations whose adjustment has the least vᵀPv.

    The others get the factor 0. Only subsets that determine every unknown are considered. Where
    there are at most 32 times `subsets` ways to choose h observations, all are tried.

    Args:
        h: How many observations are kept, or below 1 their share. The default is (n + u + 1)/2,
            rounded down, which survives the most outliers.
        k0: If given, trimmed observations are taken back while their |v/σ| is at most this. That
            restores most of the efficiency, and leaves only outliers without weight.
        subsets: From how many random subsets the search begins.

    Example:
        >>> import jadjust as ja, numpy as np
        >>> t = np.array([0.0, 1, 2, 3, 4, 5, 30, 31])  # the last two are leverage points
        >>> line = ja.Problem(lambda p: p[0] + p[1] * t, np.where(t < 9, 1 + 2 * t, 0), sigma=0.1)
        >>> print(ja.solve(line, np.zeros(2), robust=ja.Robust(ja.LTS())).params.round(6))
        [1. 2.]

    Reference: Rousseeuw and Van Driessen (2006), Computing LTS regression for large data sets.
    """

    h: Scalar | None = None
    k0: Scalar | None = None
    subsets: int = field(default=512, metadata=STATIC)
    usual = {"scheme": "lts", "residuals": "sigma", "floor": 0.0}
    schemes = ("lts",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.h is not None and not is_traced(self.h) and self.h > 1 and self.h % 1:
            raise InputError(f"h must be a whole number, or a share below 1, not {self.h}")

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        """1 for a trimmed observation that is taken back."""
        return jnp.zeros_like(a) if self.k0 is None else jnp.where(a <= self.k0, 1.0, 0.0)


@pytree
class MM(FromSubsets):
    """Yohai's MM-estimator: an S-estimate that survives half the data, then Tukey's biweight.

    The S-estimate has the least robust scale of its residuals. The second step begins there, and
    keeps that scale. With `Robust(MM(), scale="known")`, that step trusts the sigmas instead.

    Args:
        k: The residual, in scales, at which the weight of the second step reaches 0. The default
            keeps 95% of the efficiency of least squares where observations far outnumber unknowns.
        subsets: From how many random subsets the search begins.

    Example:
        >>> import jadjust as ja, numpy as np
        >>> t = np.array([0.0, 1, 2, 3, 4, 5, 30, 31])  # the last two are leverage points
        >>> line = ja.Problem(lambda p: p[0] + p[1] * t, [1.1, 2.9, 5.0, 7.1, 8.9, 11.0, 0, 0])
        >>> print(ja.solve(line, np.zeros(2), robust=ja.Robust(ja.MM())).params.round(2))
        [1.03 1.99]

    Reference: Yohai (1987), High breakdown-point and high efficiency robust estimates for
    regression.
    """

    k: Scalar = 4.685
    subsets: int = field(default=512, metadata=STATIC)
    usual = {"scheme": "mm", "residuals": "sigma", "floor": 0.0, "scale": "start"}
    schemes = ("mm",)

    def __call__(self, a: Array, reweighting: int | Array = 0) -> Array:
        return biweight(a * (1 / self.k))


def kept_count(h: Scalar, present: Array, dof: Array) -> Array:
    """One member's h, where 0 asks for the default. It keeps a degree of freedom if it has any."""
    needed = present - dof
    # The rounding keeps 0.7 · 10 from becoming 8.
    wanted = jnp.where(h < 1, jnp.ceil(jnp.round(h * present, 9)), h).astype(jnp.int32)
    wanted = jnp.where(h == 0, (present + needed + 1) // 2, wanted)
    return jnp.minimum(jnp.maximum(wanted, needed + 1), present)


class _Bracket(NamedTuple):
    low: Array
    high: Array
    below: Array  # how many keys are less than `low`
    within: Array  # and how many are at most `high`


def least(squares: Array, counted: Array, count: Array, owners: Values) -> Array:
    """Marks the `count` least of each column, and the rest of their vectors.

    The limit is bracketed on the bits, since sorting is slow across members. The last
    bits give way to the number of the vector, which breaks ties.
    """
    spare = len(squares).bit_length()
    usable = jnp.where(counted & ~jnp.isnan(squares), squares, jnp.inf)
    keys = (lax.bitcast_convert_type(usable, jnp.int64) >> spare << spare) + owners[:, None]

    def narrow(state: tuple[_Bracket, Array]) -> tuple[_Bracket, Array]:
        (low, high, below, within), number = state
        share = ((count - below + 0.5) / (within - below + 1)).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        guess = jnp.where(number < _GUESSES, (share * (high - low)).astype(int), (high - low) // 2)
        middle = low + guess
        found = (keys <= middle[None]).sum(0, dtype=jnp.int32)
        bracket = _Bracket(
            low=jnp.where(found > count, low, jnp.minimum(middle + (found < count), high)),
            high=jnp.where(found >= count, middle, high),
            below=jnp.where(found < count, found, below),
            within=jnp.where(found >= count, found, within),
        )
        return bracket, number + 1

    none = jnp.zeros(keys.shape[1], jnp.int32)
    first = _Bracket(keys.min(0), keys.max(0), none, none + len(keys)), jnp.int32(0)
    last, _ = lax.while_loop(lambda state: (state[0].low < state[0].high).any(), narrow, first)
    return (keys <= last.high[None]) & counted


def in_half_losses(squares: Array, components: Array) -> Array:
    """Chi-squares in the units in which the S-estimator's biweight ends at the scale."""
    one, two, three = (1 / constant**2 for constant in _HALF_LOSS_AT)
    return squares * jnp.where(components > 2, three, jnp.where(components > 1, two, one))


def m_scale(squares: Array, dof: Array, smallest: Array, guess: Array) -> Array:
    """The s at which the biweight's losses of `squares`/s² add up to half of `dof`."""
    largest = jnp.sqrt(squares.max(0))
    # Each loss is below three times its argument, so there the sum is too small.
    high = jnp.log(jnp.maximum(largest * jnp.sqrt(6 * len(squares)), smallest))
    low = jnp.broadcast_to(jnp.log(smallest), high.shape)
    State = tuple[Array, Array, Array, Array, Array]

    def step(state: State) -> State:
        at, low, high, _, number = state
        shares = jnp.minimum(squares * jnp.exp(-2 * at)[None], 1.0)
        excess = (1 - (1 - shares) ** 3).sum(0) - dof / 2
        low, high = jnp.where(excess > 0, at, low), jnp.where(excess > 0, high, at)
        newton = at + excess / (6 * shares * (1 - shares) ** 2).sum(0)
        following = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return following, low, high, abs(following - at), number + 1

    first = jnp.where(jnp.isfinite(guess), jnp.log(guess), (low + high) / 2).clip(low, high)
    found = lax.while_loop(
        lambda state: (state[3] > _SCALE_TOLERANCE).any() & (state[4] < _MOST_SCALE_STEPS),
        step,
        (first, low, high, jnp.ones_like(high), jnp.int32(0)),
    )
    return jnp.exp(found[0])


def s_factors(squares: Array, scale: Array) -> Array:
    """The weights whose adjustment lowers that scale."""
    return jnp.maximum(1 - squares * (1 / scale**2)[None], 0.0) ** 2
