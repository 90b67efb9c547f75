"""The review of epochs. They may be thousands, so a screen on arrays picks those that need it."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jadjust.network.model.data import NetworkData, Observation
from jadjust.network.model.faces import OPPOSITE
from jadjust.network.model.misclosures import given_places
from jadjust.network.model.slips.angles import PAST_THE_CIRCLE, PLUMB
from jadjust.network.model.slips.review import reviewed


def need_review(
    sights: np.ndarray, setups: np.ndarray, zenith: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each row of `values`, whether it has unreduced faces or an impossible angle.

    Args:
        sights: For each observation, a number that those of its kind and points share.
        setups: The number of each direction's set, and -1 for other kinds.
        zenith: Which are zenith angles.
        values: A row for each epoch, with NaN for what is missing.
    """
    needed = np.zeros(len(values), bool)
    with np.errstate(invalid="ignore"):
        if len(rows := np.flatnonzero(setups >= 0)):
            rows = rows[np.lexsort((sights[rows], setups[rows]))]
            again = (np.diff(sights[rows]) == 0) & (np.diff(setups[rows]) == 0)
            turns = values[:, rows[1:][again]] - values[:, rows[:-1][again]]
            needed |= (np.cos(turns) < OPPOSITE).any(axis=1)
            needed |= (values[:, rows] > PAST_THE_CIRCLE).any(axis=1)
        if len(rows := np.flatnonzero(zenith)):
            rows = rows[np.argsort(sights[rows], kind="stable")]
            angles, firsts = values[:, rows], np.unique(sights[rows], return_index=True)[1]
            # Most epochs have only face I, and some sights far from plumb. That spares the sines.
            lowest, highest = np.fmin.reduce(angles, axis=1), np.fmax.reduce(angles, axis=1)
            if ((lowest >= 0) & (highest < math.pi) & (np.sin(highest) >= PLUMB)).all():
                return needed
            sines = np.sin(angles)
            needed |= np.logical_and.reduceat(sines < 0, firsts, axis=1).any(axis=1)
            needed |= (np.abs(sines) < PLUMB).all(axis=1)
    return needed


class EpochReview:
    """Reviews single epochs, and tells each topic once in `notes`, with a count of its epochs."""

    def __init__(self, notes: list[str]) -> None:
        self._notes = notes
        self._first: dict[str, tuple[int, str, str]] = {}
        self._counts = Counter[str]()

    def numbers(
        self, name: str, header: NetworkData, like: Sequence[Observation], values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The values and the rises that were meant, for observations `like` these."""
        rows = np.flatnonzero(np.isfinite(values)).tolist()
        observations = [replace(like[row], value=float(values[row])) for row in rows]
        network = replace(header, observations=observations, correlated=[])
        meant, notes = reviewed(network, given_places, names=False)
        self.tell(name, notes)
        values, rises = values.copy(), np.array([one.to_dh - one.from_dh for one in like])
        for row, one in zip(rows, meant.observations, strict=True):
            # A zenith angle stays in its face, which is part of what names its column.
            if one.kind != "z-angle" or not math.isclose(one.value + values[row], math.tau):
                values[row] = one.value
            rises[row] = one.to_dh - one.from_dh
        return values, rises

    def tell(self, name: str, notes: Mapping[str, str]) -> None:
        for topic, text in notes.items():
            if topic not in self._first:
                self._first[topic] = len(self._notes), name, text
                self._notes.append("")
            place, first, text = self._first[topic]
            others = self._counts[topic]
            self._notes[place] = f"{first}: {text}" + f" (likewise in {others} more)" * (others > 0)
            self._counts[topic] += 1
