"""Files of arrays: a NumPy .npz with a JSON header. Nothing in them is ever executed."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from jadjust.errors import InputError
from jadjust.output import FilePath, atomic

_HEADER = "header.json"
_REBUILD = "restore it from a copy, or build it again from the observations"


def write_archive(
    path: FilePath, header: Mapping[str, object], arrays: Mapping[str, ArrayLike]
) -> None:
    """The old file stays in place until the new one is complete."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)


class Archive:
    """An open file: its parsed `header`, and its arrays on demand."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        # Nothing is compressed, so no member can unpack to more than the file's size.
        if any(info.compress_type != zipfile.ZIP_STORED for info in archive.infolist()):
            raise ValueError("it has been repacked")
        self.header: dict[str, Any] = json.loads(archive.read(_HEADER))

    def array(
        self, name: str, dtype: DTypeLike, shape: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """An array of just this type and shape, in which -1 stands for any length."""
        with self._archive.open(f"{name}.npy") as member:
            np.lib.format.read_magic(member)
            found, transposed, kind = np.lib.format.read_array_header_1_0(member)
            # Reading to the end verifies the checksum.
            data = member.read()
        fits = shape is None or (
            len(shape) == len(found)
            and all(a in (b, -1) for a, b in zip(shape, found, strict=True))
        )
        whole = len(data) == math.prod(found) * kind.itemsize
        if not (fits and whole and kind == np.dtype(dtype)) or transposed:
            raise ValueError(f"{name} has the wrong shape or type")
        return np.frombuffer(data, kind).reshape(found)


@contextmanager
def read_archive(
    path: FilePath,
    versions: Mapping[str, int],
    kind: str = "state of jadjust",
    remedy: str = _REBUILD,
) -> Iterator[Archive]:
    """Open a file of one of these formats. Whatever fails while it is read is the file's fault."""
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror or error}") from None
    try:
        with file, zipfile.ZipFile(file) as members:
            archive = Archive(members)
            if archive.header["version"] > versions[archive.header["format"]]:
                raise InputError(
                    f"{path}: the file is of version {archive.header['version']}; "
                    "it needs a newer jadjust"
                )
            yield archive
    except Exception as error:
        if isinstance(error, InputError) and str(error).startswith(f"{path}: "):
            raise
        raise InputError(
            f"{path}: the file is damaged, or is no {kind} ({error}); {remedy}"
        ) from None
