"""Compiles the programs of a size class side by side, before they are called one after another."""

from collections.abc import Hashable
from functools import lru_cache
from itertools import count

import jax
import numpy as np

from jadjust.devices import cores
from jadjust.engine.batch import costs, padded
from jadjust.engine.jaxtools.compiling import compile_ahead
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.quality.precision import FitInputs, precision
from jadjust.engine.robust.estimators import Robust, rule_of
from jadjust.engine.solve import solve


def expect_solution(
    problem: Problem, start: np.ndarray, linearizer: Linearizer | None, robust: Robust | None
) -> None:
    """Say that this problem will be solved, and asked for its statistics."""
    layout, outlook = ParameterLayout.of(start), costs.outlook_for(problem.structure, "ahead")
    padding = padded.padding_for(problem, layout, outlook, robust)
    if padding is None or cores() == 1 or not padded.suits(linearizer, robust):
        return
    level = costs.class_effort(padding.size, robust, outlook)
    if next(_times_expected((padding.size, level, jax.tree.structure((linearizer, robust))))):
        return
    source = FitInputs(problem, linearizer or Autodiff(), None, layout, rule=rule_of(robust))
    residuals = np.zeros(problem.observed.shape)
    factors = None if robust is None else residuals
    if padded.pays(padding, robust, 1, outlook):
        compile_ahead(lambda: solve(problem, start, linearizer=linearizer, robust=robust))
    compile_ahead(lambda: precision(source, start, residuals, factors, "tests", None))


@lru_cache(maxsize=64)
def _times_expected(programs: Hashable) -> "count[int]":
    return count()
