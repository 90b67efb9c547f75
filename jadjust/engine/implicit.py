"""Derivatives of a solution, kept apart from the loop that finds it."""

from collections.abc import Callable

from jadjust.engine.model import Inputs
from jadjust.engine.paths import Job, Outcome
from jadjust.engine.plan import Analysis


def differentiable(
    run: Callable[[Job, Inputs], Outcome], job: Job, analysis: Analysis, inputs: Inputs
) -> Outcome:
    """`run(job, inputs)`, whose arrays have the members on the first axis."""
    return run(job, inputs)
