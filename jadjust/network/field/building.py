"""Adds the observations of field books to a network, which may hold control and more already."""

import math
from collections.abc import Sequence
from dataclasses import replace

from jadjust.errors import InputError, listing
from jadjust.network.field.checks.review import add_checks
from jadjust.network.field.circles import orient_rounds
from jadjust.network.field.coordinates import add_given, add_start_values
from jadjust.network.field.lengths import Lengths
from jadjust.network.field.levelling import height_differences, levelled
from jadjust.network.field.pointings import SightValue, reduction
from jadjust.network.field.records import FieldBook
from jadjust.network.field.reused_names import part_reused_names
from jadjust.network.field.selection import selected
from jadjust.network.field.settings import FieldSettings
from jadjust.network.field.sights import SightObservations
from jadjust.network.model.data import NetworkData, adjust_what_is_observed
from jadjust.network.model.kinds import DISTANCE_KINDS, SHAPES
from jadjust.network.model.misclosures import Places, given_places
from jadjust.network.starts.solver import computed_places

# Any sigma serves to compute start coordinates; in metres or radians, this is a rough one.
_ROUGH_SIGMA = 1e-3
_OF_SIGHTS = {"direction", "zenith", "distance", "instrument_centring", "target_centring", "height"}


def add_books(network: NetworkData, books: Sequence[FieldBook], settings: FieldSettings) -> None:
    """The network gains the observations, their points, the checks and the notes."""
    books = selected(books, settings)
    averaged = [book for book in books if not book.every_reading]
    for book in averaged:
        orient_rounds(book, settings.plain_means)
    books = _with_own_sets(books, network)
    part_reused_names(averaged, network.points)
    reductions = [reduction(book, settings) for book in books]
    values = [one for own in reductions for one in own.values]
    if values and not network.frame.clockwise:
        raise InputError(
            f"{network.source}: the angles of a field file run clockwise, but those of the other "
            "input do not; convert one of them"
        )
    axes = "xy" if settings.plane else "z" if settings.heights_only else "xyz"
    control = add_given(network, books, axes)
    notes: list[str] = []
    marks = {*network.points, *(name for one in values for name in one.observation.points)}
    differences = height_differences(books, marks, settings, notes)
    levelling = [levelled(one, settings) for one in differences]
    others = [*network.observations, *control, *levelling]
    with_height = {name for name, point in network.points.items() if "z" in point.fixed}
    with_height.update(n for one in others if "z" in SHAPES[one.kind][0] for n in one.points)
    given = given_places(network) if all(book.every_reading for book in books) else {}
    lengths = Lengths(values, given, lambda: _located(network, values))
    sights = SightObservations(values, lengths, settings, with_height, network.source)

    added = [*control, *sights.observations, *levelling]
    network.observations += added
    adjust_what_is_observed(network, added)
    for name in {point.name for book in books for point in book.given}:
        if not network.points[name].fixed and not network.points[name].adjusted:
            network.points[name] = replace(network.points[name], adjusted=_given(network, name))
    for book in books:
        origin = "" if book.file == network.source else f"{book.file}, "
        network.notes += [origin + note for note in book.notes]
    network.notes += notes + sights.notes
    unweighted = any(one.sigma is None for one in differences)
    network.notes += _assumed(settings, values, unweighted)
    network.notes += _unconnected(network)
    if not settings.as_epoch:
        add_start_values(network, books, values)
    elif values and all(point.x is None for point in network.points.values()):
        network.notes.append("no point has coordinates, so x and y are local; --points gives some")
    discarded = [own.discarded for own in reductions]
    add_checks(network, books, discarded, sights.observations, differences, levelling, settings)


def _given(network: NetworkData, name: str) -> str:
    return "".join(axis for axis in "xyz" if getattr(network.points[name], axis) is not None)


def _unconnected(network: NetworkData) -> list[str]:
    """A free adjustment gives each part a datum of its own, which is easy to overlook."""
    parts: dict[str, list[str]] = {}
    fixed = tuple(name for name, point in network.points.items() if point.fixed)
    for names in (fixed, *(one.points for one in network.observations)):
        for name in names:
            small, large = sorted((parts.setdefault(n, [n]) for n in (name, names[0])), key=len)
            if small is not large:
                large += small
                parts.update(dict.fromkeys(small, large))
    apart = sorted({id(part): part for part in parts.values()}.values(), key=len)[:-1]
    loose = listing(name for part in apart for name in part)
    note = f"no observation ties {loose} to the rest, so they do not share its datum"
    return [note] if apart else []


def _with_own_sets(books: list[FieldBook], network: NetworkData) -> list[FieldBook]:
    """The sets of each book are numbered on from those before it."""
    last = max((one.setup for one in network.observations if isinstance(one.setup, int)), default=0)
    for book in books:
        book.sights = [
            one if one.set is None else one._replace(set=one.set + last) for one in book.sights
        ]
        last = max((one.set + 1 for one in book.sights if one.set is not None), default=last)
    return books


def _located(network: NetworkData, values: Sequence[SightValue]) -> Places:
    """Start coordinates, for the lengths that no distance gives. They need a true scale."""
    rough = [
        replace(one.observation, sigma=_ROUGH_SIGMA)
        for one in values
        if math.isfinite(one.observation.value)
    ]
    trial = replace(network, points=dict(network.points), observations=[*network.observations])
    trial.observations += rough
    adjust_what_is_observed(trial, rough)
    placed = sum(point.x is not None for point in trial.points.values())
    if placed < 2 and not any(one.kind in DISTANCE_KINDS for one in trial.observations):
        return {}
    return computed_places(trial)


def _assumed(settings: FieldSettings, values: Sequence[SightValue], levelling: bool) -> list[str]:
    """A note of the accuracy that was taken, if a part of it is a default."""
    usual, parts = settings.instruments[None], []
    unweighted = (math.isnan(one.observation.sigma) and not one.sight.instrument for one in values)
    if settings.assumed & _OF_SIGHTS and any(unweighted):
        parts.append(usual.of_sights())
    if levelling and "levelling" in settings.assumed:
        parts.append(usual.of_levelling())
    note = f"the sigmas rest on a default accuracy: {'; '.join(parts)}; --instrument sets your own"
    return [note] if parts else []
