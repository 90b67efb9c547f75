"""The file of a sequential adjustment's state."""

import dataclasses
from collections.abc import Iterator
from itertools import count
from typing import Any

import jax
import numpy as np

from jadjust.arrays import PyTree
from jadjust.engine.jaxtools.pytrees import as_pytree
from jadjust.engine.problem.linearizers import Autodiff, Linearizer, Secant
from jadjust.engine.sequential.log import ObservationLog, Rejection
from jadjust.engine.sequential.state import SequentialState
from jadjust.errors import InputError
from jadjust.formats.states.archive import Archive, write_archive
from jadjust.linalg.updates import FORMS
from jadjust.output import FilePath

FORMAT, VERSION = "jadjust-sequential-state", 1

_SCALARS = {"chi_square": float, "dof": np.int64, "converged": bool, "positive_definite": bool}
_LAST_UPDATE = {"innovations": float, "standardized": float, "rejected": bool}


def write(path: FilePath, state: SequentialState) -> None:
    """The parameters may be arrays in dicts, lists and tuples."""
    if np.ndim(state.chi_square):
        raise InputError("this is a batch of states; save them one by one")
    linearizer: object = "autodiff" if isinstance(state.linearizer, Autodiff) else "own"
    if type(state.linearizer) is Secant:
        fields = dataclasses.asdict(state.linearizer)
        linearizer = {name: np.asarray(value).item() for name, value in fields.items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "method": state.method,
        "params": _outline(state.params),
        "linearizer": linearizer,
        "updates": state.log.updates,
        "knows_accepted": state.log.accepted is not None,
    }
    kinds = _SCALARS | _LAST_UPDATE | {"packed": float, "gate": float}
    arrays = {name: np.asarray(getattr(state, name), kind) for name, kind in kinds.items()}
    arrays |= {f"params{k}": leaf for k, leaf in enumerate(jax.tree.leaves(state.params))}
    arrays["accepted"] = np.zeros(0) if state.log.accepted is None else state.log.accepted
    arrays["rejections"] = np.array(state.log.rejections, float).reshape(-1, len(Rejection._fields))
    write_archive(path, header, arrays)


def read(archive: Archive, path: FilePath, linearizer: Linearizer | None) -> SequentialState:
    header = archive.header
    if linearizer is None and header["linearizer"] == "own":
        raise InputError(f"{path}: it used a linearizer of your own; pass it as linearizer=")
    if linearizer is None:
        stored = header["linearizer"]
        linearizer = Autodiff() if stored == "autodiff" else Secant(**stored)
    if header["method"] not in FORMS:
        raise ValueError("its method is unknown")
    leaves = (archive.array(f"params{k}", float) for k in count())
    params = _filled(header["params"], leaves)
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    state = SequentialState(
        params=params,
        packed=archive.array("packed", float, (size * (size + 1) // 2,)),
        **{name: archive.array(name, kind, ()) for name, kind in _SCALARS.items()},
        **{name: archive.array(name, kind) for name, kind in _LAST_UPDATE.items()},
        gate=archive.array("gate", float, ()),
        linearizer=as_pytree(linearizer),
        method=header["method"],
    )
    table = archive.array("rejections", float, (-1, len(Rejection._fields))).tolist()
    rejections = tuple(Rejection(int(update), int(row), *tests) for update, row, *tests in table)
    accepted = archive.array("accepted", float, (-1,)) if header["knows_accepted"] else None
    return state.with_log(ObservationLog(int(header["updates"]), accepted, rejections))


def _outline(params: PyTree) -> object:
    """The containers of a pytree as JSON, in the order of its leaves."""
    if type(params) is dict and all(isinstance(key, str) for key in params):
        return {"dict": {key: _outline(params[key]) for key in sorted(params)}}
    if type(params) is list or type(params) is tuple:
        return {type(params).__name__: [_outline(item) for item in params]}
    if not hasattr(params, "shape"):
        raise InputError(
            f"parameters held in a {type(params).__name__} cannot be saved; "
            "use arrays, in lists, tuples or dicts with text keys"
        )
    return "array"


def _filled(outline: Any, leaves: Iterator[np.ndarray]) -> PyTree:
    """The pytree of this outline, with these leaves."""
    if outline == "array":
        return next(leaves)
    ((kind, items),) = outline.items()
    if kind == "dict":
        return {key: _filled(item, leaves) for key, item in items.items()}
    return {"list": list, "tuple": tuple}[kind](_filled(item, leaves) for item in items)
