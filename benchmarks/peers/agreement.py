"""Every member of a peer must agree with jadjust, or the difference must have a known cause."""

import numpy as np

import jadjust as ja
from peers import loops
from peers.vectorised import Vectorised

# The most by which a peer's adjusted observations may differ from jadjust's, in sigmas.
AGREEMENT = 2e-3
# Where Huber's minimum is flat, a peer's loss may exceed jadjust's by this, and fall short by that.
LOSS_ABOVE, LOSS_BELOW = 1e-3, 1e-7
HUBER = 1.345


def check(
    model: Vectorised, peer: str, theirs: np.ndarray, ours: ja.Fit, observed: np.ndarray, job: str
) -> int:
    """Compare adjusted observations, which do not depend on the datum.

    Returns how many members differ for a reason: another point of Huber's least loss, or a
    decision that the peer's shortcuts took otherwise, where an exact loop sides with jadjust.
    """
    count = len(theirs)
    own = np.asarray(ours.residuals)[:count].T[model.order] * model.root

    def residuals(params: np.ndarray, members: np.ndarray) -> np.ndarray:
        shift = np.asarray(params).T - model.origin
        return model.linearize(shift, observed[members].T[model.order])[0] * model.root

    other = residuals(theirs, np.arange(count))
    misses = abs(other - own).max(0)
    differ = np.flatnonzero(~(misses < AGREEMENT))
    explained = np.zeros(len(differ), bool)
    if job == "huber":
        excess = _huber_loss(other[:, differ]) - _huber_loss(own[:, differ])
        explained = (excess > -LOSS_BELOW) & (excess < LOSS_ABOVE)
    elif job in loops.ESTIMATORS and len(differ):
        exact = loops.numpy_robust(model.case, observed[differ], job, loops.LAST_STEP)
        explained = abs(residuals(exact, differ) - own[:, differ]).max(0) < AGREEMENT
    if not explained.all():
        member = differ[np.argmin(explained)]
        raise SystemExit(
            f"{peer} and jadjust disagree on member {member} of {model.case.name} ({job}), "
            f"by {misses[member]:.2g} sigmas"
        )
    return len(differ)


def _huber_loss(residuals: np.ndarray) -> np.ndarray:
    clipped = np.minimum(abs(residuals), HUBER)
    return (clipped * (abs(residuals) - clipped / 2)).sum(0)
