"""Writes a file so that a failure, such as a full disk, leaves the earlier one whole."""

import errno
import os
import re
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

# The folder, the file's owner or a mount forbids a new file in this one's place.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY, errno.EINVAL, errno.ENOTSUP)


def write_file(name: str | os.PathLike[str], content: bytes) -> None:
    """Like ``Path.write_bytes``, but all or nothing where ``name`` is an ordinary file."""
    try:
        path = _follow_links(Path(name))
        if _is_descriptor(path) or (path.exists() and not path.is_file()):
            path.write_bytes(content)  # a pipe, a device, or a file that the shell has opened
        elif path.exists():
            _update(path, content)
        else:
            _write_beside(path, content, earlier=None)
    except OSError as error:
        # Otherwise it would name the temporary file, or none.
        raise OSError(error.errno, error.strerror, os.fspath(name)) from error


def _follow_links(path: Path) -> Path:
    with suppress(FileNotFoundError):
        path.stat()  # refuses a loop of links
    while path.is_symlink() and not _is_descriptor(path):
        path = path.parent / path.readlink()
    return path


def _is_descriptor(path: Path) -> bool:
    """Whether it stands for a file that is already open. /dev/stdout links to such a path."""
    return re.fullmatch(r"/dev/fd|/proc/.+/fd", os.path.realpath(path.parent)) is not None


def _update(path: Path, content: bytes) -> None:
    # A rename would replace even a file that is protected from writing.
    os.close(os.open(path, os.O_WRONLY))
    earlier = path.stat()
    if earlier.st_nlink > 1:  # its other names must see the new content too
        _overwrite(path, content)
        return
    try:
        _write_beside(path, content, earlier)
    except OSError as error:
        if error.errno not in _CANNOT_REPLACE:
            raise
        _overwrite(path, content)


def _write_beside(path: Path, content: bytes, earlier: os.stat_result | None) -> None:
    draft = path.with_name(f".adaptrand-{secrets.token_hex(8)}.tmp")
    # Nobody may open the draft of a private file before it has that file's permissions.
    mode = 0o666 if earlier is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if earlier is not None:
                if hasattr(os, "chown"):
                    os.chown(draft, earlier.st_uid, earlier.st_gid)
                shutil.copystat(path, draft)
                os.utime(draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise


def _overwrite(path: Path, content: bytes) -> None:
    """The file keeps its room on the disk until the end, so the old content can be put back."""
    try:
        before = path.read_bytes()
    except PermissionError:
        path.write_bytes(content)
        return
    try:
        _write_from_start(path, content)
    except BaseException:
        with suppress(OSError):
            _write_from_start(path, before)
        raise


def _write_from_start(path: Path, content: bytes) -> None:
    with path.open("r+b") as file:
        file.write(content)
        file.truncate()
