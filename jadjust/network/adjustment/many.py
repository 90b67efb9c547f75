"""Adjusts many networks that differ. One that fails does not stop the others."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from jadjust.devices import cores
from jadjust.engine import reliability
from jadjust.engine.batch.costs import Outlook, expecting
from jadjust.engine.jaxtools.dispatch import in_threads
from jadjust.engine.problem.linearizers import Linearizer
from jadjust.engine.robust.estimators import Robust
from jadjust.errors import InputError, NotConvergedWarning, NotSolvedError, quietly
from jadjust.linalg.threads import one_blas_thread
from jadjust.network.adjustment.result import Adjustment
from jadjust.network.adjustment.solution import AdjustmentSettings
from jadjust.network.adjustment.steps import solve_network
from jadjust.network.model.corrections import chosen_corrections
from jadjust.network.network import Network

# A network's result, or the error that `adjust` would have raised for it.
AdjustmentOrError = Adjustment | InputError | NotSolvedError
# Networks between two reports of progress. A core idles at the end of each such batch.
_AT_ONCE = 32


def adjust_many(
    networks: Iterable[Network],
    *,
    linearizer: Linearizer | None = None,
    robust: Robust | str | bool | None = None,
    free: bool = False,
    scale_groups: bool = False,
    alpha: float = reliability.ALPHA,
    power: float = reliability.POWER,
    corrections: str | Sequence[str] | None = None,
    reduce_rounds: bool = False,
    progress: bool = False,
) -> list[Adjustment | None]:
    """Adjust each network on its own, with the result that `ja.adjust` gives for it.

    The networks may differ in size and shape. One that cannot be adjusted gets None, and a warning
    gives its index and the reason. One that does not converge keeps its result, which says so,
    and gets a `NotConvergedWarning`.

    Args:
        networks: From `ja.read`, or built with `ja.Network`.
        linearizer: How derivatives are taken; by default `Autodiff()`.
        robust: Down-weights outliers. It is a `Robust`, an estimator's name such as "huber", or
            True for the default estimator.
        free: Gives the minimum-norm datum to any part that has none.
        scale_groups: Rescales each group's sigmas until its variance component is 1.
        alpha: The false-alarm rate of each observation's test.
        power: The chance that this test finds a minimal detectable bias.
        corrections: Those of "scale", "refraction" and "tilt" to estimate for each station.
        reduce_rounds: Adjusts the mean of each sight's faces and rounds, and not every reading.
        progress: Whether to show a bar on a terminal.

    Returns:
        An `Adjustment`, or None, for each network in the order given.

    Raises:
        InputError: An argument other than a single network is wrong.

    Example:
        >>> import jadjust as ja
        >>> networks = [ja.read("example:dam"), ja.read("example:grid")]
        >>> [result.dof for result in ja.adjust_many(networks)]
        [61, 28]
    """
    if isinstance(networks, str) or not isinstance(networks, Iterable):
        raise InputError("adjust_many takes a list of networks, such as map(ja.read, paths)")
    listed = list(networks)
    settings = AdjustmentSettings(
        linearizer, robust, free, scale_groups, alpha, power, corrections, reduce_rounds
    )
    finished = each_adjustment(listed, settings)
    if progress:
        from tqdm import tqdm

        finished = iter(
            tqdm(finished, total=len(listed), unit=" networks", leave=False, disable=None)
        )
    outcomes = dict(finished)
    results: list[Adjustment | None] = []
    for index in range(len(listed)):
        outcome = outcomes[index]
        if not isinstance(outcome, Adjustment):
            warnings.warn(f"networks[{index}] was not adjusted: {outcome}", stacklevel=2)
        elif not outcome.converged:
            parts = filter(None, [f"networks[{index}]", outcome.network.source, outcome.advice])
            warnings.warn(": ".join(parts), NotConvergedWarning, stacklevel=2)
        results.append(outcome if isinstance(outcome, Adjustment) else None)
    return results


def each_adjustment(
    networks: Sequence[Network], settings: AdjustmentSettings
) -> Iterator[tuple[int, AdjustmentOrError]]:
    """Each network's index and outcome as it is finished, in any order and without warnings."""
    # A wrong setting is no fault of any one network.
    reliability.noncentrality(settings.alpha, settings.power)
    _ = settings.reweighting, chosen_corrections(settings.corrections)
    work, outlook = partial(_outcome, settings=settings), Outlook(problems=len(networks))
    for first in range(0, len(networks), _AT_ONCE):
        # While one thread waits for a compiled program, the next prepares its network.
        with quietly(), expecting(outlook), one_blas_thread():
            outcomes = list(in_threads(work, networks[first : first + _AT_ONCE], cores()))
        yield from enumerate(outcomes, first)


def _outcome(network: Network, settings: AdjustmentSettings) -> AdjustmentOrError:
    try:
        return Adjustment(solve_network(network, settings))
    except (InputError, NotSolvedError) as error:
        return error.with_traceback(None)  # the frames would keep the network's arrays alive
    except Exception as error:  # such as one in the function of a user's own kind
        where = f"{network.source}: " if network.source else ""
        return NotSolvedError(f"{where}{type(error).__name__}: {error}")
