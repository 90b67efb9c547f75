"""The result of `ja.epochs`."""

from collections.abc import Iterator
from typing import Any

from jadjust.errors import listing
from jadjust.report.displayed import Displayed
from jadjust.studies.monitoring.document import document
from jadjust.studies.monitoring.figures import MonitoringFigures


class Monitoring(MonitoringFigures, Displayed):
    """The result of `ja.epochs`: all epochs in one datum, and what moved.

    Arrays run over the epochs in order of time, then `points`, then x, y and z. They are NaN where
    a point was not determined. `print` gives a summary, and `ja.save_state` keeps the result for
    later epochs.

    Attributes:
        verdict: "stable", "moved" or "not-judged", as of the last epoch. `verdicts` has each
            point's, and `not_judged` the reasons.
        accelerating: The names of the points that speed up.
        gauges, limit_level: What is watched, with its recent rate and limits; and the worst level.
        points: The names of the points that are compared.
        coordinates: The adjusted coordinates, in metres.
        converged: For each epoch, whether it was adjusted and compared.
        joint: The velocities from one adjustment of all epochs, if that was asked for.
        added: The names of the epochs that this call adjusted.
        unusable: The `name` and `reason` of each epoch that could not be read.
        notes: The warnings.
        settings, criteria, baseline, record, held: What a saved state holds; internal.

    Example:
        >>> import jadjust as ja
        >>> loop = ja.Network(aposteriori=False)
        >>> loop.add_point("B", z=100.0, fix="z")
        >>> loop.add_point("M", adj="z")
        >>> loop.add_point("N", adj="z")
        >>> for start, end in ("BM", "MN", "NB"):
        ...     _ = loop.observe("dh", start, end, value=0.0, sigma=0.001)
        >>> result = ja.epochs(loop, observed=[[1.0, 1.0, -2.0], [0.99, 1.01, -2.0]])
        >>> shift = result.latest["M"]
        >>> round(shift.dz, 4), round(shift.sz, 4), shift.moved
        (-0.01, 0.0012, True)
    """

    def __repr__(self) -> str:
        failed = int((~self.converged).sum()) + len(self.unusable)
        trouble = f", {failed} NOT ADJUSTED" if failed else ""
        moved = listing([name for name, verdict in self.verdicts.items() if verdict == "moved"])
        size = f"{len(self.record)} epochs{trouble}, {len(self.points)} points"
        open_ = f"; NOT JUDGED: {listing(one.id for one in self.not_judged)}" * bool(
            self.not_judged
        )
        return f"<Monitoring: {size}; moved: {moved or 'none'}{open_}>"

    def to_dict(self) -> dict[str, Any]:
        """What `jadjust epochs --json` writes."""
        return {k: list(v) if isinstance(v, Iterator) else v for k, v in document(self).items()}

    def _lazy_dict(self) -> dict[str, Any]:
        return document(self, lazy=True)
