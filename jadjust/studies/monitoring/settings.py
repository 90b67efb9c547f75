"""The choices that hold for all epochs of one monitoring job."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, get_args

import numpy as np

from jadjust.engine.problem.covariance import FactorRule
from jadjust.engine.robust.estimators import Robust, estimator
from jadjust.errors import InputError, listing
from jadjust.network.model.data import NetworkData, Point
from jadjust.studies.arguments import between, one_of
from jadjust.studies.monitoring.criteria import matches
from jadjust.studies.stored_settings import changes, continued, estimator_changes, stored_rule

Method = Literal["stepwise", "iwst"]
_WHOLE_WORK = 2e10  # all points are tested together while epochs·coordinates³ stays below this

_LEAST_ALPHA = 1e-15  # 1 − alpha must differ from 1


@dataclass(frozen=True)
class MonitoringSettings:
    """What the user chose, then what follows from the first epochs. All of it is plain JSON.

    `candidates` maps each reference point to its axes; None means all points. `fixed` holds the
    coordinates that `hold_fixed` keeps. With `whole`, all points' covariances are kept.
    `stations` and `pairs` name the record's columns for them. `unused` are the points that were
    declared, but neither fixed nor adjusted.
    """

    reference: list[str] = field(default_factory=list)
    ignore: list[str] = field(default_factory=list)
    method: Method = "stepwise"
    alpha: float = 0.01
    hold_fixed: bool = False
    robust: str = "ls"
    candidates: dict[str, str] | None = None
    fixed: dict[str, dict[str, float]] = field(default_factory=dict)
    whole: bool = True
    aposteriori: bool = True
    axes: str = "ne"
    clockwise: bool = True
    description: str = ""
    corrections: list[str] = field(default_factory=list)
    stations: list[str] = field(default_factory=list)
    pairs: list[list[str]] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        one_of("method", self.method, *get_args(Method))
        object.__setattr__(
            self, "alpha", between("alpha", between("alpha", self.alpha), _LEAST_ALPHA)
        )

    def check_same(self, chosen: dict[str, object], robust: Robust | None) -> None:
        """`chosen` holds only what this run names, and `robust` is the estimator among it."""
        plain = {name: value for name, value in chosen.items() if name != "robust"}
        changed = changes({}, plain, vars(self))
        if "robust" in chosen:
            changed += estimator_changes("robust", self.robust, robust)
        if changed:
            raise InputError(
                f"the earlier epochs were analysed with other settings: {'; '.join(changed)}. "
                "Leave the option out, or begin a new state with all epochs"
            )

    def estimator(self) -> Robust | None:
        """The estimator that `robust` spells out."""
        name, _, settings = self.robust.partition(":")
        # A function of the library has its own settings first; a user's may share its name.
        if settings.startswith("scheme="):
            raise InputError(
                f"the earlier epochs were analysed with a weight function of your own, {name}; "
                "pass it again as robust= in Python"
            )
        return continued(estimator(self.robust), self.robust)

    @property
    def rule(self) -> FactorRule:
        """What that estimator's weight factors do to correlated observations."""
        return stored_rule(self.robust)

    def ignores(self, name: str) -> bool:
        """Whether this point is adjusted, but not compared."""
        return matches(name, self.ignore)

    def reference_axes(self, name: str) -> str:
        """The axes of this point that are expected to stay."""
        return "xyz" if self.candidates is None else self.candidates.get(name, "")

    def references(self, names: Iterable[str]) -> np.ndarray:
        """Which of these are reference points."""
        return np.array([bool(self.reference_axes(name)) for name in names], bool)

    def tracks(self, name: str) -> bool:
        """Whether this point's covariance with all others is kept."""
        return (
            self.whole or bool(self.reference_axes(name)) or any(name == a for a, _ in self.pairs)
        )

    def with_points(
        self, headers: Sequence[NetworkData], known: Collection[str], tracked: Collection[str]
    ) -> "MonitoringSettings":
        """With the points of further epochs. Those like the reference points so far join them."""
        points = [p for h in headers for p in h.points.values() if not self.ignores(p.id)]
        used = {point.id for point in points if point.fixed or point.adjusted}
        unused = {*self.unused, *(point.id for point in points if point.id not in known)} - used
        found = replace(self, unused=sorted(unused))
        if self.candidates is None or not known:
            return found
        if self.reference:
            more = {
                p.id: "xyz"
                for p in points
                if matches(p.id, self.reference) and (p.id in tracked or p.id not in known)
            }
        else:
            new = [point for point in points if point.id not in known and not self.hold_fixed]
            more = _axes((point.id, point.fixed) for point in new)
        return replace(found, candidates=more | self.candidates)

    def completed(self, headers: Sequence[NetworkData], epochs: int) -> "MonitoringSettings":
        """These choices, completed from what the first epochs declare."""
        points = [p for h in headers for p in h.points.values() if not self.ignores(p.id)]
        names = {point.id for point in points}
        if not names and self.ignore:
            raise InputError(f"ignoring {listing(self.ignore)} leaves no point to compare")
        first, candidates = headers[0], self._candidates(points, names)
        whole = candidates is None or epochs * (3 * len(names)) ** 3 <= _WHOLE_WORK
        found = replace(self, candidates=candidates, whole=whole, description=first.description)
        axes, clockwise = first.frame.axes, first.frame.clockwise
        return replace(found, aposteriori=first.aposteriori, axes=axes, clockwise=clockwise)

    def with_fixed(self, headers: Sequence[NetworkData], notes: list[str]) -> "MonitoringSettings":
        """With the fixed coordinates of further epochs. A coordinate keeps its first value."""
        if not self.hold_fixed:
            return self
        fixed = {name: dict(own) for name, own in self.fixed.items()}
        differing: dict[str, None] = {}
        for point in (point for header in headers for point in header.points.values()):
            for axis in point.fixed:
                if (value := getattr(point, axis)) is None:
                    continue
                if fixed.setdefault(point.id, {}).setdefault(axis, value) != value:
                    differing[point.id] = None
        if differing:
            notes.append(
                f"the epochs fix {listing(differing)} at different coordinates; "
                "the first ones hold for all"
            )
        return replace(self, fixed=fixed)

    def _candidates(self, points: list[Point], names: set[str]) -> dict[str, str] | None:
        """The reference points: those named, or else the fixed ones, or else the datum points."""
        if self.reference == ["all"] and "all" not in names:
            return None
        if self.reference:
            if unknown := [r for r in self.reference if not any(matches(n, [r]) for n in names)]:
                raise InputError(f"no epoch has the reference point {listing(unknown)}")
            return {name: "xyz" for name in sorted(names) if matches(name, self.reference)}
        fixed = _axes((point.id, point.fixed) for point in points)
        marked = _axes((point.id, point.datum) for point in points)
        if self.hold_fixed:
            return marked if fixed or marked else None
        return fixed if len(fixed) > 2 else _axes([*fixed.items(), *marked.items()]) or None


def _axes(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """For each name that comes with any axes, all of them."""
    found: dict[str, str] = {}
    for name, axes in pairs:
        if axes:
            found[name] = "".join(sorted({*axes, *found.get(name, "")}))
    return found
