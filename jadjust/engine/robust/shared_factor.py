"""Huber's estimate and data snooping for a batch, without a factor for each member.

Both carry on from the least-squares solution. Neither result depends on the way there, so a
member ends where the reweighting loop would take it; where that is in doubt, it is deferred.
"""

from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.least_squares import LeastSquares
from jadjust.engine.equations.model import Model
from jadjust.engine.robust import huber, snooping
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.pope import Tau
from jadjust.engine.robust.reference import PlainSolution, Reference, RobustSolution
from jadjust.engine.robust.weight_functions import Huber, Snooping


def applies(robust: Robust, model: Model | ConditionModel) -> bool:
    plain = robust.scale == "known" and robust.screen is None and robust.vectors != "whole"
    convex = type(robust.function) is Huber and robust.residuals == "sigma"
    return plain and (
        convex and not model.correlations or (needs_tests(robust) and robust.floor == 0)
    )


def needs_tests(robust: Robust) -> bool:
    return type(robust.function) in (Snooping, Tau)


def run(
    system: LeastSquares, robust: Robust, common: Reference, start: PlainSolution
) -> RobustSolution:
    return (snooping.run if needs_tests(robust) else huber.run)(system, robust, common, start)
