"""Turns what a user passes into epochs."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jadjust.engine.problem.covariance import as_floats, check_rounding
from jadjust.errors import InputError
from jadjust.network.model.series import Epochs, Unusable
from jadjust.network.model.times import Time, iso, seconds
from jadjust.network.network import Network


def as_epochs(
    source: Epochs | Network | Iterable[Network],
    times: Iterable[Time] | Time | None,
    observed: ArrayLike | None,
    sigma: ArrayLike | None,
) -> Epochs:
    """The arguments of `ja.epochs`, checked and in one form."""
    if isinstance(source, Epochs) and times is None and observed is None and sigma is None:
        return source
    given = list(source) if isinstance(source, Iterable) else [source]
    networks = [network for network in given if isinstance(network, Network)]
    if len(networks) != len(given):
        raise InputError(
            "give a list of networks, or one network and observed=, or the result of "
            "ja.read_epochs(files) without times="
        )
    if (observed is not None and len(networks) != 1) or (observed is None and sigma is not None):
        raise InputError("observed= and sigma= go with one network, whose values they replace")
    found = Epochs()
    if observed is not None:
        values, sigmas = _tables(len(networks[0].observations), observed, sigma)
        stated = np.array([one.sigma for one in networks[0].observations])
        check_rounding(observed, stated if sigmas is None else np.fmin.reduce(sigmas), "observed")
        found.add_network(networks[0], *_dated(times, len(values)), values, sigmas)
        return found
    for network, name, moment in zip(networks, *_dated(times, len(networks)), strict=True):
        name = network.source or name
        if network.observations:
            found.add_network(network, [name], [moment])
        else:
            found.unusable.append(Unusable(name, f"{name}: there are no observations"))
            found.unread[name] = moment
    return found


def _dated(times: Iterable[Time] | Time | None, count: int) -> tuple[list[str], list[float]]:
    """The names of `count` epochs, and their times in seconds."""
    if times is None:
        moments = [math.nan] * count
    elif isinstance(times, np.ndarray) and times.dtype.kind == "M" and not np.isnat(times).any():
        moments = ((times.ravel() - np.datetime64(0, "s")) / np.timedelta64(1, "s")).tolist()
    elif isinstance(times, str) or not isinstance(times, Iterable):
        moments = [seconds(times)]
    else:
        moments = [seconds(time) for time in times]
    if len(moments) != count:
        raise InputError(f"there are {count} epochs, but {len(moments)} times")
    return [iso(moment) or f"epoch {k}" for k, moment in enumerate(moments)], moments


def _tables(
    width: int, observed: ArrayLike, sigma: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The values and the sigmas, with a row for each epoch."""
    values = np.asarray(as_floats(observed, "observed"))
    if values.ndim != 2 or values.shape[1] != width or not values.size:
        raise InputError(f"observed has shape {values.shape}, but needs (epochs, {width})")
    if sigma is None:
        return values, None
    try:
        sigmas = np.broadcast_to(as_floats(sigma, "sigma"), values.shape)
    except ValueError:
        raise InputError(f"sigma does not fit observed, of shape {values.shape}") from None
    if (bad := ~(np.isfinite(sigmas) & (sigmas > 0)) & ~np.isnan(values)).any():
        epoch, row = np.argwhere(bad)[0]
        raise InputError(
            f"sigma must be positive, but is not for observation {row} of epoch {epoch}"
        )
    return values, sigmas
