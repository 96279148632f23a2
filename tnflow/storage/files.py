"""Save objects to files and load them again."""

import os
from pathlib import Path
from typing import Any

from tnflow.expressions.sparse import Sparse
from tnflow.network.network import Network
from tnflow.network.tensor import Tensor
from tnflow.runs.solution import Solution
from tnflow.storage.archive import ArrayWriter, read_archive, reporting_damage, write_archive
from tnflow.storage.atomic import as_path, is_locked
from tnflow.storage.contents import Snapshot
from tnflow.storage.decode import decode
from tnflow.storage.encode import encode
from tnflow.storage.migration import migrated

Storable = Tensor | Network | Sparse | Solution


def save(path: str | os.PathLike[str], x: Storable) -> None:
    """Write `x` to a file, as an .npz archive that NumPy alone can read. Nothing is pickled.

    An existing file is replaced in one piece, and stays as it was if the write fails.

    Parameters
    ----------
    path : str or path
        The file, exactly: no suffix is added.
    x : Tensor, Network, state, operator, Sparse or Solution
        Its labels and names may be strings, numbers, bytes, None, NumPy scalars, and tuples or
        frozensets of those.

    Raises
    ------
    TypeError
        If a label or an observed value cannot be stored. Nothing has been written then.
    ValueError
        If the file is the checkpoint of a run that is going.
    OSError
        If the file cannot be written.
    """
    path = as_path(path, "path, the first argument,")
    if not isinstance(x, Storable):
        raise TypeError(
            "x must be a Tensor, Network, state, operator, Sparse or Solution, "
            f"not {type(x).__name__}"
        )
    if is_locked(path):
        raise ValueError(
            f"{path} is the checkpoint of a run that is still going. It is left as it is; save to "
            "another path"
        )
    write(path, x)


def write(path: Path, x: Storable) -> None:
    """Write what `load` reads, whoever has reserved the file."""
    arrays = ArrayWriter()
    write_archive(path, encode(x, arrays, type(x).__name__), arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` has written; from a checkpoint, the `Solution` so far.

    No code from the file is run, and time and memory are in proportion to its size.

    Raises
    ------
    ValueError
        If the file is damaged, cut off, not a tnflow file, or from a newer tnflow. The message
        says which.
    """
    content = read_content(as_path(path, "path"))
    return content.solution() if isinstance(content, Snapshot) else content


def write_snapshot(path: Path, snapshot: Snapshot) -> None:
    """Write a checkpoint."""
    arrays = ArrayWriter()
    fields = {name: encode(value, arrays, name) for name, value in snapshot.fields().items()}
    write_archive(path, {"type": "Checkpoint", **fields}, arrays)


def read_content(path: Path) -> Storable | Snapshot:
    """Return the checked content of a file."""
    record, arrays = read_archive(path)
    with reporting_damage(path):
        if record["type"] == "Checkpoint":
            fields = {name: decode(record[name], arrays) for name in record}
            return Snapshot.from_fields(migrated(fields))
        content = decode(record, arrays)
        if not isinstance(content, Storable):
            raise ValueError(f"it holds a bare {type(content).__name__}")
        return content
