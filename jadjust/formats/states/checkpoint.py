"""The checkpoint of a Monte Carlo study: the sums of its first trials, and what they belong to."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import get_args

import numpy as np

from jadjust.engine.problem.covariance import FactorRule
from jadjust.errors import InputError
from jadjust.formats.states.archive import Archive, read_archive, write_archive
from jadjust.output import FilePath, check_writable, numbered_path
from jadjust.studies.montecarlo.experiment import Tally
from jadjust.studies.montecarlo.identity import Identity
from jadjust.studies.montecarlo.streaming import WRITTEN
from jadjust.studies.stored_settings import stored_rule

_FORMAT, _VERSION = "jadjust-study-checkpoint", 2
_SINCE_VERSION_2 = ("largest_tau", "snooping_shifts", WRITTEN)
_REMEDY = "name another file, or delete this one; the study then starts again"


class Checkpoint:
    """A file from which `ja.study(..., checkpoint=...)` resumes, if it exists.

    The study keeps its sums there as it goes. A study that was interrupted and resumed gives the
    same result as one that ran through.

    Args:
        path: The file. It need not exist, but its folder must.

    Raises:
        InputError: The file cannot be written.

    Example:
        >>> import jadjust as ja, os
        >>> mean = ja.Problem(lambda x: x.repeat(5), [1.0] * 5, sigma=0.01)
        >>> plan = {"estimators": ["ls"], "outliers": [0], "trials": 100}
        >>> first = ja.study(mean, [1.0], **plan, checkpoint=ja.Checkpoint("mean.npz"))
        >>> os.path.exists("mean.npz")
        True
    """

    def __init__(self, path: FilePath) -> None:
        check_writable(path)
        self.path = path

    def numbered(self, number: int) -> "Checkpoint":
        """The checkpoint of one of several networks. `ja.study_many` calls this.

        Args:
            number: The network's place, from 1.
        """
        return Checkpoint(numbered_path(self.path, number))

    def estimators(self) -> list[str]:
        """Give the file's estimators with all their settings, or none if there is no file yet."""
        if not Path(self.path).is_file():
            return []
        with self._opened() as archive:
            texts = [str(text) for text in archive.header["identity"]["estimators"]]
            if any(stored_rule(text) not in get_args(FactorRule) for text in texts):
                raise ValueError("an estimator's rule for correlated observations is unknown")
            return texts

    def resume(self, identity: Identity, empty: Tally) -> tuple[int, Tally]:
        """Give the number of trials that are done, and their sums. `ja.study` calls this.

        Args:
            identity: The study that is about to run. A checkpoint of another is refused.
            empty: The sums of no trials, which are returned if there is no file yet.
        """
        if not Path(self.path).is_file():
            return 0, empty
        with self._opened() as archive:
            if not (changed := identity.changes(archive.header["identity"])):
                return _sums(archive, empty)
        raise InputError(
            f"{self.path}: this checkpoint belongs to another study: {'; '.join(changed)}. "
            "Restore the settings, or name another file"
        )

    def keep(self, identity: Identity, done: int, tally: Tally) -> None:
        """Write the sums so far, whole or not at all. `ja.study` calls this.

        Args:
            identity: The study that they belong to.
            done: The number of trials that they cover.
            tally: The sums.
        """
        header = {"format": _FORMAT, "version": _VERSION, "done": done, "identity": identity.stored}
        write_archive(self.path, header, tally)

    def _opened(self) -> AbstractContextManager[Archive]:
        return read_archive(self.path, {_FORMAT: _VERSION}, "checkpoint of a study", _REMEDY)


def _sums(archive: Archive, empty: Tally) -> tuple[int, Tally]:
    done, trials = archive.header["done"], archive.header["identity"]["settings"]["trials"]
    expected = empty | {WRITTEN: np.zeros(2, np.int64)}
    lacking = _SINCE_VERSION_2 if archive.header["version"] == 1 else ()
    tally = {n: archive.array(n, a.dtype, a.shape) for n, a in expected.items() if n not in lacking}
    if not (isinstance(done, int) and done <= trials and (tally["statuses"].sum(-1) == done).all()):
        raise ValueError("its counts do not add up")
    return done, tally
