"""The choices that hold for all epochs of one monitoring job."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import Any

from jadjust.errors import InputError
from jadjust.network.exclusions import listing
from jadjust.network.model import Network
from jadjust.studies.monitoring.congruence import METHODS

# All points are tested together while epochs·coordinates³ stays below this.
_WHOLE_WORK = 2e10


@dataclass(frozen=True)
class Settings:
    """What the user chose, then what follows from the first epochs. All of it is plain JSON.

    `candidates` maps each reference point to its axes; None means all points. `fixed` holds the
    coordinates that `hold_fixed` keeps. With `whole`, all points' covariances are kept.
    """

    reference: list[str] = field(default_factory=list)
    ignore: list[str] = field(default_factory=list)
    method: str = "stepwise"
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

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be {' or '.join(METHODS)}, not {self.method!r}")
        if not 0 < self.alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {self.alpha}")

    def check_same(self, chosen: dict[str, Any]) -> None:
        for name, value in chosen.items():
            if value != getattr(self, name):
                raise InputError(
                    f"the earlier epochs were analysed with {name} = {getattr(self, name)!r}, not "
                    f"{value!r}; leave the option out, or begin a new state with all epochs"
                )

    def ignores(self, name: str) -> bool:
        return _matches(name, self.ignore)

    def reference_axes(self, name: str) -> str:
        return "xyz" if self.candidates is None else self.candidates.get(name, "")

    def begun(self, headers: Sequence[Network], epochs: int) -> "Settings":
        """These choices, completed from what the first epochs declare."""
        points = [p for h in headers for p in h.points.values() if not self.ignores(p.id)]
        names = {point.id for point in points}
        fixed, marked = (
            _axes((p.id, getattr(p, what)) for p in points) for what in ("fixed", "datum")
        )
        candidates: dict[str, str] | None
        if self.reference == ["all"] and "all" not in names:
            candidates = None
        elif self.reference:
            unknown = [r for r in self.reference if not any(_matches(n, [r]) for n in names)]
            if unknown:
                raise InputError(f"no epoch has the reference point {listing(unknown)}")
            candidates = {name: "xyz" for name in sorted(names) if _matches(name, self.reference)}
        elif self.hold_fixed:
            candidates = marked if fixed or marked else None
        else:
            candidates = (
                fixed if len(fixed) > 2 else _axes([*fixed.items(), *marked.items()]) or None
            )
        first = headers[0]
        return replace(
            self,
            candidates=candidates,
            whole=candidates is None or epochs * (3 * len(names)) ** 3 <= _WHOLE_WORK,
            aposteriori=first.aposteriori,
            axes=first.frame.axes,
            clockwise=first.frame.clockwise,
            description=first.description,
        )

    def holding(self, headers: Sequence[Network], notes: list[str]) -> "Settings":
        """With the fixed coordinates of further epochs. A coordinate keeps its first value."""
        if not self.hold_fixed:
            return self
        fixed = {name: dict(own) for name, own in self.fixed.items()}
        differing: dict[str, None] = {}
        for point in (point for header in headers for point in header.points.values()):
            for axis in point.fixed:
                value = getattr(point, axis)
                if (
                    value is not None
                    and fixed.setdefault(point.id, {}).setdefault(axis, value) != value
                ):
                    differing[point.id] = None
        if differing:
            notes.append(
                f"the epochs fix {listing(list(differing))} at different coordinates; "
                "the first ones hold for all"
            )
        return replace(self, fixed=fixed)


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def _axes(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    found: dict[str, str] = {}
    for name, axes in pairs:
        if axes:
            found[name] = "".join(sorted({*axes, *found.get(name, "")}))
    return found
