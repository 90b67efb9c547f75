"""Turns what a user passes into epochs, and sorts out those that are there already."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jadjust.engine.problem.covariance import as_floats
from jadjust.errors import InputError
from jadjust.network.model.exclusions import listing
from jadjust.network.model.series import Epoch, Epochs, Unusable
from jadjust.network.model.times import iso, seconds
from jadjust.network.network import Network
from jadjust.studies.monitoring.record import Record


def collected(source: Any, times: Sequence[Any] | None, observed: Any, sigma: Any) -> Epochs:
    if isinstance(source, Epochs) and times is None and observed is None and sigma is None:
        return source
    networks = [source] if isinstance(source, Network) else source
    networks = list(networks) if isinstance(networks, Iterable) else [None]
    if not all(isinstance(network, Network) for network in networks):
        raise InputError(
            "give a list of networks, or one network and observed=, or the result of "
            "ja.read_epochs(files) without times="
        )
    if (observed is not None and len(networks) != 1) or (observed is None and sigma is not None):
        raise InputError("observed= and sigma= go with one network, whose values they replace")
    if observed is not None:
        observed, sigma = _tables(len(networks[0].observations), observed, sigma)
    count = len(networks if observed is None else observed)
    moments = [math.nan] * count if times is None else _moments(times)
    if len(moments) != count:
        raise InputError(f"there are {count} epochs, but {len(moments)} times")
    names = [iso(moment) or f"epoch {k}" for k, moment in enumerate(moments)]
    found = Epochs()
    if observed is not None:
        found.add_network(networks[0], names, moments, observed, sigma)
        return found
    for network, name, moment in zip(networks, names, moments, strict=True):
        name = network.source or name
        if network.observations:
            found.add_network(network, [name], [moment])
        else:
            found.unusable.append(Unusable(name, f"{name}: there are no observations"))
    return found


def fresh(epochs: Sequence[Epoch], old: Record, notes: list[str]) -> tuple[list[Epoch], np.ndarray]:
    """The epochs to adjust, in order of time, and the rows of `old` that they do not replace.

    An epoch is known by its time. Without one, it is known by its measured values.
    """
    by_time = {time: row for row, time in enumerate(old.times.tolist()) if not math.isnan(time)}
    by_values = {identity: row for row, identity in enumerate(old.identity.tolist())}
    names, times, contents = list(old.names), old.times.tolist(), old.content.tolist()
    new, repeated, replaced = [], [], []
    for epoch in epochs:
        row = by_time.get(epoch.time)
        if row is None and epoch.identity in by_values:
            twin = by_values[epoch.identity]
            row = twin if math.isnan(epoch.time) or math.isnan(times[twin]) else None
        if row is not None and contents[row] == epoch.content:
            repeated.append(epoch.name)
            continue
        if row is not None and (row >= len(old) or old.founded[row].any()):
            remedy = (
                "give each epoch once, with a time of its own"
                if row >= len(old)
                else "displacements are measured from it, so begin a new state with all epochs"
            )
            raise InputError(
                f"{epoch.name} is the epoch {names[row]}, but with other numbers; {remedy}"
            )
        if row is not None:
            replaced.append(row)
        by_values[epoch.identity] = len(names)
        if not math.isnan(epoch.time):
            by_time[epoch.time] = len(names)
        names.append(epoch.name)
        times.append(epoch.time)
        contents.append(epoch.content)
        new.append(epoch)
    if repeated:
        notes.append(f"already counted, and so skipped: {listing(repeated, 3)}")
    if replaced:
        notes.append(f"replaced by a changed version: {listing(list(old.names[replaced]), 3)}")
    begun = old.times[old.founded.sum(1).argmax()] if len(old) else math.nan
    if earlier := [epoch.name for epoch in new if epoch.time < begun]:
        notes.append(
            f"before the state's baseline, and so measured from {iso(begun)} backward: "
            f"{listing(earlier, 3)}"
        )
    undated = [name for name, time in zip(names, times, strict=True) if math.isnan(time)]
    if not any(math.isnan(epoch.time) for epoch in new):
        new.sort(key=lambda epoch: epoch.time)
    if undated and len(undated) < len(names):
        notes.append(f"no time is known for {listing(undated, 3)}, so the epochs stay as given")
    return new, np.setdiff1d(np.arange(len(old)), replaced).astype(int)


def _moments(times: Any) -> list[float]:
    if isinstance(times, np.ndarray) and times.dtype.kind == "M" and not np.isnat(times).any():
        return ((times.ravel() - np.datetime64(0, "s")) / np.timedelta64(1, "s")).tolist()
    is_one = isinstance(times, str) or not isinstance(times, Iterable)
    return [seconds(time) for time in ([times] if is_one else times)]


def _tables(width: int, observed: Any, sigma: Any) -> tuple[np.ndarray, np.ndarray | None]:
    observed = as_floats(observed, "observed")
    if observed.ndim != 2 or observed.shape[1] != width or not observed.size:
        raise InputError(f"observed has shape {observed.shape}, but needs (epochs, {width})")
    if sigma is None:
        return observed, None
    try:
        sigma = np.broadcast_to(as_floats(sigma, "sigma"), observed.shape)
    except ValueError:
        raise InputError(f"sigma does not fit observed, of shape {observed.shape}") from None
    if (bad := ~(np.isfinite(sigma) & (sigma > 0)) & ~np.isnan(observed)).any():
        epoch, row = np.argwhere(bad)[0]
        raise InputError(
            f"sigma must be positive, but is not for observation {row} of epoch {epoch}"
        )
    return observed, sigma
