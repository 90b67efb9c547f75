"""One network of several, whose points of one name are one point."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from jadjust.errors import InputError, listing
from jadjust.frame import Frame
from jadjust.network.model.data import Correlated, Observation, Point
from jadjust.network.network import Network

_TURNING_KINDS = ("direction", "angle", "azimuth")


def joined_networks(parts: Sequence[Network]) -> Network:
    """Each part keeps its own sets of directions. The settings are those of the first."""
    first = next((part for part in parts if part.observations), parts[0])
    whole = Network(frame=_frame(parts), sigma_apriori=first.sigma_apriori)
    whole.confidence, whole.aposteriori = first.confidence, first.aposteriori
    whole.description = "\n".join(dict.fromkeys(p.description for p in parts if p.description))
    sets: dict[object, int] = {}
    for number, part in enumerate(parts):
        for name, point in part.points.items():
            whole.points[name] = _merged(whole.points.get(name, point), point, part.source)
        offset = len(whole.observations)
        whole.correlated += [Correlated(b.first + offset, b.covariance) for b in part.correlated]
        whole.observations += [_placed(one, number, part.source, sets) for one in part.observations]
        origin = f"{part.source}: " if part.observations else ""
        whole.notes += [origin + note for note in part.notes if origin + note not in whole.notes]
    if others := [p.source for p in parts if p.observations and p.aposteriori != first.aposteriori]:
        whole.notes.append(
            f"sigmas are {'a posteriori' if first.aposteriori else 'a priori'} as in "
            f"{first.source}, and not as in {listing(others)}"
        )
    return whole


def repeated_surveys(network: Network) -> list[str]:
    """A note if most of a file's observations are in one other file too, as those of epochs are."""
    sights: dict[str, set[tuple[str, tuple[str, ...]]]] = {}
    for one in network.observations:
        if one.file:
            sights.setdefault(one.file, set()).add((one.kind, one.points))
    for (first, own), (second, other) in combinations(sights.items(), 2):
        if 2 * len(own & other) > max(len(own), len(other)):
            return [
                f"{first} and {second} have mostly the same observations, and are adjusted as one "
                "survey in which nothing moved; jadjust epochs compares them"
            ]
    return []


def _placed(one: Observation, part: int, file: str | None, sets: dict[object, int]) -> Observation:
    if one.kind != "direction":
        return replace(one, file=file)
    setup = sets.setdefault((part, one.points[0], one.setup), len(sets) + 1)
    return replace(one, file=file, setup=setup)


def _frame(parts: Sequence[Network]) -> Frame:
    """The axes of the parts that have plane coordinates, and the sense of those with angles."""
    axes = {part.frame.axes: part.source for part in parts if _has_axes(part)}
    senses = {
        part.frame.clockwise: part.source
        for part in parts
        if any(one.kind in _TURNING_KINDS for one in part.observations)
    }
    for what, sources in (("axes", axes.values()), ("sense of angles", senses.values())):
        if len(sources) > 1:
            raise InputError(
                f"{listing(sources)}: these files differ in their {what}, and so make no one "
                "network; write them in one frame"
            )
    return Frame(next(iter(axes), parts[0].frame.axes), next(iter(senses), True))


def _has_axes(part: Network) -> bool:
    placed = any(point.x is not None for point in part.points.values())
    return placed or any(one.kind in ("x", "y", "dx", "dy") for one in part.observations)


def _merged(first: Point, later: Point, source: str | None) -> Point:
    """An axis is fixed if either fixes it, and then has that one's value."""
    values = []
    for axis in "xyz":
        own, other = getattr(first, axis), getattr(later, axis)
        if axis in first.fixed and axis in later.fixed and own != other:
            raise InputError(
                f"{source}: point {later.id} is fixed at {axis} = {other}, but in an earlier file "
                f"at {own}; fix it in one of them only"
            )
        values.append(other if own is None or axis in later.fixed else own)
    fixed = "".join(axis for axis in "xyz" if axis in first.fixed + later.fixed)
    adjusted, datum = (
        "".join(axis for axis in "xyz" if axis in axes and axis not in fixed)
        for axes in (first.adjusted + later.adjusted, first.datum + later.datum)
    )
    x, y, z = values
    return replace(first, x=x, y=y, z=z, fixed=fixed, adjusted=adjusted, datum=datum)
