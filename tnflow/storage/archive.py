"""The container: an uncompressed .npz with a JSON header and one flat array for each dtype.

Nothing is allocated on the word of the file. Each size that it claims is first held against the
bytes that are really there.
"""

import collections
import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tnflow.runtime.checks import require_memory
from tnflow.storage.atomic import replacing

VERSION = 5
DTYPES = frozenset(
    {"bool", "float16", "float32", "float64", "complex64", "complex128"}
    | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
)

_HEADER = "tnflow"
# The marks of the zip format: a member begins, its name follows, and the directory ends.
_ZIP_START, _NAME_OFFSET, _ZIP_END = b"PK\x03\x04", 30, b"PK\x05\x06"
_ZIP_END_SIZE = 22
_MAX_AXES = 64


class ArrayWriter:
    """Collects arrays end to end, in `members`: a zip member for each core would be slow."""

    def __init__(self) -> None:
        self.members: dict[str, list[np.ndarray]] = {}
        self._lengths: collections.Counter[str] = collections.Counter()

    def add(self, array: np.ndarray) -> dict[str, Any]:
        """Take an array with one of `DTYPES`, and return the record that finds it again."""
        name = array.dtype.name
        record = {"type": "array", "dtype": name, "start": self._lengths[name]}
        flat = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
        self.members.setdefault(name, []).append(flat)
        self._lengths[name] += flat.size
        return record | {"shape": list(array.shape)}


class ArrayReader:
    """Hands out the arrays that records point at, and never more entries than the file has."""

    def __init__(self, members: dict[str, np.ndarray]) -> None:
        self._members = members
        self._unused = {name: len(member) for name, member in members.items()}

    def view(self, record: dict[str, Any]) -> np.ndarray:
        """Return a read-only view of the array of `record`."""
        name, start, shape = record["dtype"], record["start"], record["shape"]
        if len(shape) > _MAX_AXES or not all(
            type(count) is int and 0 <= count < 2**63 for count in (start, *shape)
        ):
            raise ValueError("an array has an impossible shape or place")
        size, member = math.prod(shape), self._members[name]
        self._unused[name] -= size
        if start + size > len(member) or self._unused[name] < 0:
            raise ValueError(f"an array of shape {tuple(shape)} claims more data than the file has")
        return member[start : start + size].reshape(shape)


def write_archive(path: Path, content: Any, arrays: ArrayWriter) -> None:
    """Write the record `content` and its arrays, atomically."""
    header = {"format": "tnflow", "version": VERSION, "content": content}
    text = json.dumps(header, separators=(",", ":"), allow_nan=False).encode()
    with replacing(path) as file:
        archive = zipfile.ZipFile(file, "w")
        try:
            for name, pieces in {
                _HEADER: [np.frombuffer(text, np.uint8)],
                **arrays.members,
            }.items():
                _write_member(archive, name, pieces)
            archive.close()
        finally:
            archive.fp = None  # closing a broken-off archive would raise, and hide the cause


def read_archive(path: Path) -> tuple[Any, ArrayReader]:
    """Return the record of the content and its arrays, or say what is wrong with the file."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        with _open_zip(file, path, size) as archive:
            require_memory([size], np.uint8, str(path))
            with reporting_damage(path):
                _check_directory(archive, size)
                header = json.loads(_read_member(archive, _HEADER, "uint8").tobytes())
                version = header["version"]
                if header["format"] != "tnflow" or type(version) is not int or version < 1:
                    raise ValueError("its header does not name a version of the format")
            if version > VERSION:
                raise ValueError(
                    f"{path} was written by a newer tnflow, in version {version} of the format; "
                    f"this one reads up to version {VERSION}. Upgrade tnflow"
                )
            with reporting_damage(path):
                present = set(archive.namelist())
                names = [name for name in DTYPES if f"{name}.npy" in present]
                members = {name: _read_member(archive, name, name) for name in names}
                return header["content"], ArrayReader(members)


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Report any failure to make sense of the file as damage; parsers have many exceptions."""
    try:
        yield
    except (OSError, MemoryError):  # no fault of the file
        raise
    except Exception as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is damaged: {reason[:300] or type(error).__name__}") from error


def _write_member(archive: zipfile.ZipFile, name: str, pieces: Sequence[np.ndarray]) -> None:
    layout = {"descr": pieces[0].dtype.str, "fortran_order": False}
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        np.lib.format.write_array_header_1_0(member, layout | {"shape": (sum(map(len, pieces)),)})
        for piece in pieces:
            member.write(piece.view(np.uint8).data)


def _open_zip(file: BinaryIO, path: Path, size: int) -> zipfile.ZipFile:
    """Open the archive, telling apart a file that is cut off, damaged or foreign."""
    first_name = f"{_HEADER}.npy".encode()
    head = file.read(_NAME_OFFSET + len(first_name))
    begins_well = _ZIP_START.startswith(head[:4]) and first_name.startswith(head[_NAME_OFFSET:])
    try:
        with reporting_damage(path):
            archive = zipfile.ZipFile(file)
            archive.getinfo(first_name.decode())
            return archive
    except ValueError:
        if not begins_well:
            raise ValueError(
                f"{path} is not a tnflow file: it was not written by tn.save or as a checkpoint"
            ) from None
        file.seek(max(0, size - _ZIP_END_SIZE))
        if not file.read().startswith(_ZIP_END):
            raise ValueError(
                f"{path} is cut off: it ends after {size} bytes, before the end of the archive"
            ) from None
        raise


def _check_directory(archive: zipfile.ZipFile, size: int) -> None:
    for info in archive.infolist():
        if not 0 <= info.header_offset <= size - info.compress_size:
            raise ValueError(f"its member {info.filename!r} claims more data than the file has")
    if sum(info.compress_size for info in archive.infolist()) > size:
        raise ValueError("its members claim more data than the file has")


def _read_member(archive: zipfile.ZipFile, name: str, dtype: str) -> np.ndarray:
    info = archive.getinfo(f"{name}.npy")
    if info.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"its member {name} is compressed, which the format does not allow")
    if info.file_size != info.compress_size:
        raise ValueError(f"its member {name} claims a size that it does not have")
    data = archive.read(info)  # which verifies the checksum
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError(f"its member {name} is not in version 1.0 of the .npy format")
    shape, _, found = np.lib.format.read_array_header_1_0(stream)
    if found.name != dtype or len(shape) != 1:
        raise ValueError(f"its member {name} is not a flat array of {dtype}")
    if shape[0] * found.itemsize != len(data) - stream.tell():
        raise ValueError(f"its member {name} claims a size that it does not have")
    return np.frombuffer(data, found, offset=stream.tell())
