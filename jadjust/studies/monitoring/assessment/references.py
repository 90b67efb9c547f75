"""Whether the reference points that carry an epoch's datum are the ones that stayed.

One epoch cannot tell: any group that has kept its shape passes its test, also one that has slid.
"""

from typing import NamedTuple

import numpy as np

from jadjust.studies.monitoring.analysis.deformation import Baseline
from jadjust.studies.monitoring.record import Record
from jadjust.studies.monitoring.similarity import holds


class DoubtfulDatums(NamedTuple):
    """Masks of epochs."""

    on_moved: np.ndarray  # it rests on points that an earlier epoch found to have moved
    no_majority: np.ndarray  # as many points have just been released as are left


def doubtful_datums(record: Record, baseline: Baseline, sound: np.ndarray) -> DoubtfulDatums:
    """A released point counts as moved until it passes beside enough points that have not."""
    found = DoubtfulDatums(np.zeros(len(record), bool), np.zeros(len(record), bool))
    tracked, releases = baseline.tracked, np.asarray(record.released.any(1))
    places = baseline.coordinates[tracked]
    fields, moved = baseline.space.fields(places, baseline.motions), np.zeros(len(tracked), bool)
    for epoch in np.flatnonzero(sound).tolist():
        if not (releases[epoch] or moved.any()):
            continue
        moved &= ~record.founded[epoch, tracked]  # a new prism
        datum, released = record.in_datum[epoch, tracked], record.released[epoch, tracked]
        stayed = datum & ~moved
        if (datum & moved).any():
            known = np.isfinite(places + record.coordinates[epoch, tracked])
            found.on_moved[epoch] = not holds(fields, (stayed[:, None] & known)[None])[0]
        found.no_majority[epoch] = 0 < (released & ~moved).sum() >= stayed.sum()
        if not (found.on_moved[epoch] or found.no_majority[epoch]):
            moved = (moved | released) & ~datum
    return found
