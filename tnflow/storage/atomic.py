"""Replace a file in one piece: a reader finds the old content or the new, whatever happens."""

import contextlib
import errno
import itertools
import os
import shutil
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

if sys.platform != "win32":
    import fcntl


def as_path(value: Any, name: str) -> Path:
    """Return `value`, which must be the path of a file."""
    if not isinstance(value, str | bytes | os.PathLike):
        raise TypeError(f"{name} must be a string or a pathlib.Path, not {type(value).__name__}")
    return Path(os.fsdecode(value))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once it is whole and on the disk."""
    target = Path(os.path.realpath(path))  # a link stays a link
    try:
        _require_replaceable(target)
        temporary, file = _open_temporary(target)
        with file:
            try:
                with contextlib.suppress(OSError):  # a new file, or a file system without modes
                    shutil.copymode(target, temporary)
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":  # which cannot rename an open file
                    file.close()
                os.replace(temporary, target)
            except BaseException:
                with contextlib.suppress(OSError):
                    temporary.unlink()
                with contextlib.suppress(OSError):  # flushing may fail, and would hide the cause
                    file.close()
                raise
    except OSError as error:
        raise OSError(
            error.errno, f"cannot write ({error.strerror or error})", str(path)
        ) from error
    _sync_directory(target.parent)


def _require_replaceable(target: Path) -> None:
    """Refuse what a rename would overwrite although it is no file to write to."""
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a directory; name a file in it")
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "its directory does not exist; create that first")


def _open_temporary(target: Path) -> tuple[Path, BinaryIO]:
    """Open the first temporary file of `target` that no living writer holds.

    The names are fixed, so that what a killed process leaves is used up by the next write.
    """
    stem = f".{target.name[:40]}.{zlib.crc32(os.fsencode(target.name)):08x}"
    slots = itertools.count()
    while True:
        temporary = target.with_name(f"{stem}.{next(slots)}.tmp")
        with contextlib.ExitStack() as unless_claimed:
            file = unless_claimed.enter_context(open(temporary, "wb", opener=_open_untruncated))
            if _claim(file, temporary):
                file.truncate()
                unless_claimed.pop_all()
                return temporary, file


def _open_untruncated(path: str, flags: int) -> int:
    return os.open(path, flags & ~os.O_TRUNC | getattr(os, "O_NOFOLLOW", 0), 0o666)


def _claim(file: BinaryIO, path: Path) -> bool:
    """Lock `file` until it is closed or this process dies; tell whether it is ours."""
    if sys.platform == "win32":
        return True
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # Its last holder may have renamed it since it was opened here.
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except (BlockingIOError, FileNotFoundError):
        return False
    except OSError:  # a file system without locks
        return True


def _sync_directory(directory: Path) -> None:
    """Make the rename survive a power cut, on the systems that offer it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
