"""Solves members one at a time, with the program of their problem's size class."""

import jax
import numpy as np

from jadjust.arrays import PyTree, is_traced
from jadjust.engine.batch import costs, paths
from jadjust.engine.equations.model import Inputs
from jadjust.engine.jaxtools.compiling import effort
from jadjust.engine.padded.padding import Padding, padding_of
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, Secant
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.robust.estimators import FUNCTIONS, Robust


def suits(linearizer: Linearizer | None, robust: Robust | None) -> bool:
    """Whether these would not notice the added rows and unknowns.

    The published step rules and an estimated scale read all residuals. So may a user's function.
    """
    if robust is not None:
        is_built_in = type(robust.function) in FUNCTIONS.values()
        if not is_built_in or robust.scale != "known" or robust._needs_equations:
            return False
    if type(linearizer) is Secant:
        return linearizer.step == "safe" and not linearizer.broyden
    return linearizer is None or type(linearizer) is Autodiff


def padding_for(
    problem: Problem,
    layout: ParameterLayout,
    outlook: costs.Outlook,
    numbers: PyTree,
    weighted: bool = True,
) -> Padding | None:
    """The problem in its size class, unless that does not pay even for a plain solution."""
    if is_traced(problem, numbers) or outlook is costs.IN_ANOTHER_PROGRAM:
        return None
    padding = padding_of(problem, layout, weighted)
    return padding if padding and pays(padding, None, 1, outlook) else None


def pays(padding: Padding, robust: Robust | None, members: int, outlook: costs.Outlook) -> bool:
    is_robust_alone = robust is not None and members == 1
    return costs.class_pays(seconds(padding, robust, members), outlook, is_robust_alone)


def seconds(padding: Padding, robust: Robust | None, members: int) -> float:
    return members * costs.iterations(robust) * costs.in_class(padding.size)


def solve_one(
    job: paths.Job, padding: Padding, inputs: Inputs, outlook: costs.Outlook
) -> paths.Outcome:
    """The job has the padding's model. `inputs` and the result hold one member."""
    inputs = padding.inputs(inputs)
    with effort(costs.class_effort(padding.size, job.robust, outlook)):
        found = paths.own_factors(job, padding.algebra, inputs, np.ones(1, bool), 1, False)
    found = jax.tree.map(np.asarray, found)
    return found._replace(
        params=padding.own_unknowns(found.params),
        residuals=padding.own_rows(found.residuals),
        factors=None if found.factors is None else padding.own_rows(found.factors),
    )
