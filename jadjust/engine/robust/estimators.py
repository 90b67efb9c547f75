"""An estimator's settings: as a `Robust`, and as a text such as `qdf:gamma=0.95:k=6/6/4/3`."""

from dataclasses import dataclass, field, fields, replace
from inspect import signature
from typing import Any, Literal, cast, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array

from jadjust.arrays import Scalar, Values, is_traced
from jadjust.engine.jaxtools.pytrees import STATIC, as_pytree, register
from jadjust.engine.problem.covariance import FactorRule
from jadjust.engine.reliability import w_critical
from jadjust.engine.robust import weight_functions
from jadjust.engine.robust.high_breakdown import LTS, MM, FromSubsets
from jadjust.engine.robust.pope import Tau
from jadjust.engine.robust.weight_functions import ResidualKind, ScaleKind, Scheme, WeightFunction
from jadjust.errors import InputError
from jadjust.linalg.rows import over_members

# Chosen by examples/choose_default.py; see docs/estimators.md.
DEFAULT = "qdf:screen=5"

FUNCTIONS: dict[str, type[weight_functions.BuiltInFunction]] = {
    "qdf": weight_functions.QDF,
    "hampel-linear": weight_functions.HampelLinear,
    "danish": weight_functions.Danish,
    "cutoff": weight_functions.Cutoff,
    "huber": weight_functions.Huber,
    "hampel": weight_functions.Hampel,
    "tukey": weight_functions.Tukey,
    "cauchy": weight_functions.Cauchy,
    "igg3": weight_functions.IGG3,
    "l1": weight_functions.L1,
    "snooping": weight_functions.Snooping,
    "tau": Tau,
    "lts": LTS,
    "mm": MM,
}
VectorRule = Literal["components", "whole"]
_WORDS = ("scheme", "residuals", "scale", "correlated", "vectors")
_PROBABILITIES = ("gamma", "alpha")
# The cumulative scheme approaches k0 + margin slowly, at times in thousands of reweightings.
_MOST_CUMULATIVE, _MOST_OTHERS = 20_000, 5_000
# The settings of Gargula's paper.
_PUBLISHED: weight_functions.SchemeDefaults = {
    "scheme": "cumulative",
    "margin": 0.1,
    "tolerance": 1e-8,
    "floor": 1e-4,
    "residuals": "standardized",
    "scale": "known",
}


@register
@dataclass(frozen=True, init=False)
class Robust:
    """A weight function F, and the scheme that applies it to the standardized residuals v̄.

    A setting that is not given is the usual one for the function, and for a function of your own
    it is that of Gargula's paper.

    Args:
        function: One of the library's, such as `QDF()`, or any pure JAX function from the array of
            all |v̄| to as many weight factors.
        scheme: "cumulative" is P ← F(v̄)·P, with v̄ from the current P, so a weight never recovers.
            "ordinary" is P = F(v̄)·P₀, with v̄ standardized as in the first adjustment.
        margin: The cumulative scheme ends when every |v̄| is this close to the range where F is 1.
        tolerance: The ordinary scheme ends when no factor changes by more than this.
        floor: A smaller factor is raised to this.
        max_reweightings: Beyond this many, the status is `MAX_REWEIGHTINGS`.
        residuals: "standardized" takes Baarda's w for v̄, and "sigma" takes v/σ, as M-estimators do.
        scale: "mad" divides v̄ by a robust estimate of its spread, for sigmas that are known only
            up to a factor. The default is "known", and for `MM` the scale of its "start".
        screen: Observations are first removed one at a time while the largest |v̄| exceeds this.
            That keeps a huge blunder, which smears over all residuals, from condemning the rest.
        correlated: What a lowered weight does to a correlated observation. With "bias", the
            default, its variance grows and its covariances stay, so that it tends to be deleted.
            "bifactor" is Yang's model, which keeps its correlations instead; a blunder then goes on
            pulling through its neighbours. If this is not given, a checkpoint or a monitoring
            state goes on with the rule that it began with.
        vectors: With "whole", the components of a vector, such as a GNSS baseline, are tested
            together and get one factor. The default is to judge its "components".

    Raises:
        InputError: If a setting is out of range, or does not suit the function.

    Example:
        >>> import jadjust as ja, jax.numpy as jnp
        >>> lengths = ja.Problem(lambda x: x * jnp.ones(4), [10.0, 10.1, 9.9, 15.0], sigma=0.1)
        >>> fit = ja.solve(lengths, 10.0, robust=ja.Robust(ja.QDF(), screen=5))
        >>> print(round(float(fit.params), 6), fit.weight_factors)
        10.0 [1. 1. 1. 0.]

    Reference: Gargula (2007), A proposition of a new damping function as a component of the
    objective function in the adjustment resistant to gross errors.
    """

    function: WeightFunction
    scheme: Scheme = field(metadata=STATIC)
    margin: Scalar
    tolerance: Scalar
    floor: float = field(metadata=STATIC)
    max_reweightings: int
    residuals: ResidualKind = field(metadata=STATIC)
    scale: ScaleKind = field(metadata=STATIC)
    screen: Scalar | None
    correlated: FactorRule = field(metadata=STATIC)
    vectors: VectorRule = field(metadata=STATIC)
    # Whether the user chose `correlated`. It is no field, so it keys no program of its own.
    _names_rule = False

    def __init__(
        self,
        function: WeightFunction,
        scheme: Scheme | None = None,
        margin: Scalar | None = None,
        tolerance: Scalar | None = None,
        floor: float | None = None,
        max_reweightings: int | None = None,
        residuals: ResidualKind | None = None,
        scale: ScaleKind | None = None,
        screen: Scalar | None = None,
        correlated: FactorRule | None = None,
        vectors: VectorRule = "components",
    ) -> None:
        if not callable(function) or isinstance(function, type):
            raise InputError(f"Robust needs a weight function such as ja.QDF(), not {function!r}")
        usual = _PUBLISHED | cast(weight_functions.SchemeDefaults, getattr(function, "usual", {}))
        if scheme == "cumulative":
            usual["residuals"] = "standardized"
        scheme = usual["scheme"] if scheme is None else scheme
        cap = _MOST_CUMULATIVE if scheme == "cumulative" else _MOST_OTHERS
        # A whole vector keeps the shape of its covariance.
        rule = "bifactor" if vectors == "whole" else "bias"
        vars(self).update(
            function=as_pytree(function),
            scheme=scheme,
            margin=usual["margin"] if margin is None else margin,
            tolerance=usual["tolerance"] if tolerance is None else tolerance,
            floor=usual["floor"] if floor is None else floor,
            max_reweightings=cap if max_reweightings is None else max_reweightings,
            residuals=usual["residuals"] if residuals is None else residuals,
            scale=usual["scale"] if scale is None else scale,
            screen=screen,
            correlated=rule if correlated is None else correlated,
            vectors=vectors,
            _names_rule=correlated is not None or vectors == "whole",
        )
        self._check_choices()
        self._check_numbers()

    def _check_numbers(self) -> None:
        for name in ("margin", "tolerance", "floor", "max_reweightings"):
            value = getattr(self, name)
            if not is_traced(value) and not (np.ndim(value) == 0 and 0 <= value < np.inf):
                raise InputError(f"{name} must not be negative or infinite, but is {value}")
        if self.floor >= 1:
            raise InputError(f"floor must be below 1, or no weight could fall; it is {self.floor}")
        if self.screen is not None:
            weight_functions.check_positive("screen", self.screen)
            if self.scheme != "cumulative" and (self.scheme != "ordinary" or self.floor == 0):
                raise InputError("screen needs the cumulative scheme, or the ordinary with a floor")

    def _check_choices(self) -> None:
        function, scheme = self.function, self.scheme
        residuals = {"cumulative": ("standardized",), "ordinary": get_args(ResidualKind)}
        scales = {Tau: ("known",), MM: ("start", "known")}.get(type(function), ("known", "mad"))
        is_simulated = isinstance(function, Tau) and function.overall is not None
        vectors = ("components",) if scheme == "l1" or is_simulated else get_args(VectorRule)
        built_in = weight_functions.BuiltInFunction
        schemes = function.schemes if isinstance(function, built_in) else built_in.schemes
        rules = ("bifactor",) if self.vectors == "whole" else get_args(FactorRule)
        for name, choices, where in (
            ("scheme", schemes, ""),
            ("residuals", residuals.get(scheme, ("sigma",)), f" in the {scheme} scheme"),
            ("scale", scales, ""),
            ("vectors", vectors, " with l1, or with tau's overall" * (len(vectors) == 1)),
            ("correlated", rules, " for whole vectors" * (len(rules) == 1)),
        ):
            if (value := getattr(self, name)) not in choices:
                allowed = " or ".join(map(repr, choices))
                raise InputError(f"{name} must be {allowed}{where}, not {value!r}")

    @property
    def _overall_level(self) -> float | None:
        """The false-alarm rate for which a critical value has yet to be simulated."""
        return self.function.overall if isinstance(self.function, Tau) else None

    @property
    def _trims(self) -> bool:
        """Whether it discards good observations by design, which makes vᵀPv far too small."""
        return isinstance(self.function, LTS) and self.function.k0 is None

    @property
    def _needs_equations(self) -> bool:
        """Whether it works on the design matrix, which conditions and size classes hide."""
        searches = isinstance(self.function, FromSubsets)
        return searches or self.vectors == "whole" or self._overall_level is not None

    @property
    def may_vanish(self) -> bool:
        """Whether a weight can become exactly 0."""
        return self.floor == 0 or self.screen is not None

    @property
    def is_gradual(self) -> bool:
        """Whether the same few weights are lowered a little at a time, hundreds of times."""
        smooth = self.scheme == "cumulative" and getattr(self.function, "smooth_at_k0", False)
        return smooth and (self.floor > 0 or getattr(self.function, "_has_floor", False))

    def weight_factors(self, a: Values, reweightings: Values) -> Array:
        """The function's factors, raised to the floor.

        Args:
            a: The |v̄| of B members, (n, B).
            reweightings: How many each member has had, for a function with a schedule.
        """
        if isinstance(self.function, weight_functions.BuiltInFunction):
            factors = over_members(self.function, a, reweightings)
        else:
            factors = over_members(self.function, a)
        if factors.shape[:-1] != a.shape[:-1]:
            raise InputError(
                f"a weight function must return one factor for each of the {len(a)} residuals, "
                f"but this returns shape {factors.shape[:-1]}"
            )
        return jnp.maximum(factors, self.floor)

    damp = weight_factors  # its released name

    def is_unsettled(self, a: Array, reweightings: Array) -> Array:
        """Whether the cumulative scheme goes on, because some |v̄| is beyond the margin.

        Args:
            a: The |v̄| of B members, (n, B).
            reweightings: How many each member has had.
        """
        return (self.weight_factors(jnp.maximum(a - self.margin, 0.0), reweightings) < 1).any(0)


_OF_SCHEME = tuple(field.name for field in fields(Robust) if field.name != "function")


def rule_of(robust: Robust | None) -> FactorRule:
    """What this estimator's weight factors do to correlated observations."""
    return "bias" if robust is None else robust.correlated


def with_default_rule(robust: Robust, rule: FactorRule) -> Robust:
    """`robust` with this rule for correlated observations, unless the user has named one."""
    return robust if robust._names_rule else replace(robust, correlated=rule)


def estimator(text: str) -> Robust | None:
    """The reweighting that a text stands for, as on the command line.

    Args:
        text: A name such as `huber`, `snooping`, `default` or `ls`, then settings of the function
            or of `Robust` after colons. `gamma` and `alpha` give k0 as a probability.

    Returns:
        What `solve` takes as `robust`; None for plain least squares.

    Raises:
        InputError: If the name or a setting is unknown, or a value is out of range.

    Example:
        >>> import jadjust as ja
        >>> robust = ja.estimator("qdf:k=5:screen=4")
        >>> robust.function, robust.screen
        (QDF(k0=2.0, k=5.0), 4.0)
    """
    if not isinstance(text, str):
        raise InputError(f"an estimator is named by a text, such as 'huber' or 'ls', not {text!r}")
    name, given = _split(text)
    try:
        if unknown := [key for key in given if key not in setting_names(name)]:
            known = ", ".join(setting_names(name)) or "none"
            raise InputError(f"there is no setting {unknown[0]!r}; {name} has {known}")
        if name == "ls":
            return None
        values = {key: _value(key, value) for key, value in given.items()}
        if len({"k0", *_PROBABILITIES} & set(values)) > 1:
            raise InputError("give only one of k0, gamma and alpha")
        if "gamma" in values:
            values["alpha"] = 1 - values.pop("gamma")
        if "alpha" in values and name != "tau":
            values["k0"] = w_critical(values.pop("alpha"))
        of_scheme = {key: values.pop(key) for key in _OF_SCHEME if key in values}
        return Robust(FUNCTIONS[name](**values), **of_scheme)
    except InputError as error:
        raise InputError(f"estimator {text!r}: {error}") from None


def setting_names(text: str) -> list[str]:
    name = _split(text)[0]
    if name == "ls":
        return []
    own = list(signature(FUNCTIONS[name]).parameters)
    return list(dict.fromkeys([*own, *(_PROBABILITIES if "k0" in own else ()), *_OF_SCHEME]))


def spelled_out(robust: Robust | None) -> str:
    """The text with every setting. A user's own function goes by its name in Python."""
    if robust is None:
        return "ls"
    function = getattr(robust.function, "value", robust.function)
    name = next((name for name, kind in FUNCTIONS.items() if type(function) is kind), None)
    values = {key: getattr(robust, key) for key in _OF_SCHEME}
    if name is None:
        name = getattr(function, "__name__", type(function).__name__)
    else:
        values = {
            key: getattr(function, key) for key in signature(type(function)).parameters
        } | values
    settings = [
        f"{key}={'/'.join(map(str, np.ravel(value).tolist()))}"
        for key, value in values.items()
        if value is not None and (key != "vectors" or value == "whole")
    ]
    return ":".join([name, *settings])


def _split(text: str) -> tuple[str, dict[str, str]]:
    name, *settings = (part.strip() for part in text.lower().split(":"))
    name, given = _split(DEFAULT) if name == "default" else (name, {})
    if name != "ls" and name not in FUNCTIONS:
        raise InputError(
            f"unknown estimator {name!r}; choose from ls, {', '.join(FUNCTIONS)}, default. "
            "Settings follow colons, as in qdf:k0=2:k=5"
        )
    own: dict[str, str] = {}
    for setting in settings:
        key, _, value = (part.strip() for part in setting.partition("="))
        if not value or key in own:
            raise InputError(f"estimator {text!r}: write each setting once, as in qdf:k0=2:k=5")
        own[key] = value
    return name, given | own


def _value(key: str, text: str) -> Any:
    if key in _WORDS:
        return text
    try:
        if key == "k" and "/" in text:
            return [float(part) for part in text.split("/")]
        value = int(text) if key == "max_reweightings" else float(text)
    except ValueError:
        raise InputError(f"{key} must be a number, not {text!r}") from None
    if key in _PROBABILITIES and not 0 < value < 1:
        raise InputError(f"{key} is a probability, and must lie between 0 and 1, not {text}")
    return value
