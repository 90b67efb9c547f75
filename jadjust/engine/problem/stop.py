"""When an iteration ends."""

from dataclasses import field
from typing import Literal, get_args

from jadjust.arrays import Scalar, is_traced
from jadjust.engine.jaxtools.pytrees import STATIC, pytree
from jadjust.errors import InputError

Rule = Literal["sigma", "absolute", "cost", "gradient"]
RULES = get_args(Rule)


@pytree
class Stop:
    """When an iteration ends. Every rule also ends where rounding allows no further progress.

    Args:
        rule: With "sigma", every parameter is within `tolerance` of its own sigma from the minimum;
            of the a priori and the a posteriori sigma, the smaller counts. With "absolute", every
            correction is at most `tolerance`, in the parameter's own unit. With "cost", vᵀPv
            changed by at most `tolerance` of itself. With "gradient", ‖AᵀPv‖ is at most
            `tolerance`, which is the test of Tao and Guo.
        tolerance: The limit of the rule.
        max_iterations: The cap. In a robust adjustment it counts from the last reweighting.

    Example:
        >>> import jadjust as ja
        >>> rough = ja.root(lambda x: x**2 - 2, 1.0, stop=ja.Stop("absolute", 0.01))
        >>> int(rough.iterations), round(float(rough.params), 6)
        (3, 1.414216)
    """

    rule: Rule = field(default="sigma", metadata=STATIC)
    tolerance: Scalar = 1e-8
    max_iterations: int = field(default=1000, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.rule not in RULES:
            raise InputError(f"the stopping rule must be one of {RULES}, not {self.rule!r}")
        if not is_traced(self.tolerance) and not self.tolerance >= 0:
            raise InputError(f"the tolerance must not be negative, but is {self.tolerance}")
        if not isinstance(self.max_iterations, int) or self.max_iterations < 1:
            raise InputError(
                f"max_iterations must be a whole number from 1 up, not {self.max_iterations!r}"
            )
