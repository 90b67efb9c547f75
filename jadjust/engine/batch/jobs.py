"""Checks a solver's settings, and fits them to the problem."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jadjust.arrays import is_traced
from jadjust.engine.batch.paths import Job, Outcome
from jadjust.engine.equations.condition_model import ConditionModel
from jadjust.engine.equations.formulation import formulate
from jadjust.engine.equations.model import Model
from jadjust.engine.equations.vectors import Vectors, vectors_in, with_vectors_in_blocks
from jadjust.engine.jaxtools.closures import capture
from jadjust.engine.jaxtools.pytrees import unwrapped
from jadjust.engine.problem.capture import captured_linearizer
from jadjust.engine.problem.conditions import Conditions
from jadjust.engine.problem.definition import Problem
from jadjust.engine.problem.linearizers import Autodiff, Linearizer
from jadjust.engine.problem.parameters import ParameterLayout
from jadjust.engine.problem.plan import Analysis
from jadjust.engine.problem.stop import Stop
from jadjust.engine.robust.estimators import Robust
from jadjust.engine.robust.weight_functions import BuiltInFunction
from jadjust.errors import InputError

# A history has room for so many reweightings at first, and for so many times more if they fill it.
_FIRST_RECORDS, _MORE_RECORDS = 256, 8


class SolverSettings(NamedTuple):
    """The arguments that `solve` and `solve_batch` share."""

    linearizer: Linearizer | None = None
    robust: Robust | None = None
    stop: Stop | None = None
    damping: bool = True
    history: bool = False

    def check(self, problem: Problem) -> None:
        for name, value, kind, example in (
            ("linearizer", self.linearizer, Linearizer, "ja.Secant()"),
            ("robust", self.robust, Robust, "ja.Robust(ja.QDF())"),
            ("stop", self.stop, Stop, "ja.Stop(tolerance=1e-6)"),
        ):
            if value is not None and not isinstance(value, kind):
                raise InputError(
                    f"{name} must be a {kind.__name__}, such as {example}, not {value!r}"
                )
        if isinstance(problem, Conditions) and self.robust and self.robust._needs_equations:
            raise InputError(
                "lts, mm, tau's `overall` and whole vectors need observation equations, and "
                "cannot adjust conditions; pose a ja.Problem, or use another estimator"
            )

    def job(self, model: Model | ConditionModel) -> Job:
        linearizer = captured_linearizer(self.linearizer or Autodiff(), model.block_sizes)
        records = _FIRST_RECORDS if self.history and self.robust else 0
        flags = bool(self.damping), bool(self.history), records
        return Job(model, linearizer, self.stop or Stop(), self.robust, *flags)

    def own_job(self, problem: Problem, layout: ParameterLayout) -> tuple[Job, Analysis]:
        """For the problem's own programs, and not those of a size class."""
        robust, table = self.robust, None
        if robust is not None and robust.vectors == "whole":
            table = vectors_in(problem, "vectors=whole")
            problem = with_vectors_in_blocks(problem, table)
        model, analysis = formulate(problem, layout)
        if table is not None and isinstance(model, Model):
            model = replace(model, vectors=Vectors.of(table, model.plan, problem.observed.size))
        return self._replace(robust=_weighing(robust, problem)).job(model), analysis


def _weighing(robust: Robust | None, problem: Problem) -> Robust | None:
    """The reweighting with a user's weight function as it is now."""
    if robust is None or isinstance(robust.function, BuiltInFunction):
        return robust
    sizes, robust = jax.ShapeDtypeStruct((problem.observed.size,), float), copy.copy(robust)
    vars(robust)["function"] = capture(unwrapped(robust.function), "the weight function", sizes)
    return robust


def with_whole_history(run: Callable[[Job], Outcome], job: Job) -> Outcome:
    """`run(job)`, with as many rows for the reweightings as they need. Under `jit` it is as is."""
    outcome = run(job)
    if not job.records or outcome.history is None or is_traced(outcome):
        return outcome
    factors, tests = (np.asarray(table) for table in outcome.history._reweightings)
    used = int((~np.isnan(factors[..., 0])).any(0).sum())
    if used == job.records:
        return with_whole_history(run, replace(job, records=_MORE_RECORDS * used))
    history = outcome.history._with_reweightings(factors[:, :used], tests[:, :used])
    return outcome._replace(history=history)
