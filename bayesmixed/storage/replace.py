"""Replacing a file whole or not at all, without changing who may read it."""

import errno
import os
import stat
import uuid
from contextlib import suppress
from pathlib import Path

_ACCESS_LIST = "system.posix_acl_access"


def replace_file(path: str | os.PathLike[str], content: memoryview) -> None:
    """Write beside the target and then rename. A link is followed, and so stays a link."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {target}: its folder does not exist.")
    try:
        _write_and_rename(target, content)
    except OSError as error:
        cure = "Free some space or save" if error.errno == errno.ENOSPC else "Save"
        raise OSError(
            error.errno,
            f"Cannot save {target}: {error.strerror or error}. Any older file is untouched. "
            f"{cure} the fit elsewhere.",
        ) from error


def _write_and_rename(target: Path, content: memoryview) -> None:
    old = target.stat() if target.exists() else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        code = errno.EISDIR if stat.S_ISDIR(old.st_mode) else errno.EINVAL
        raise OSError(code, "it is not an ordinary file")
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    # A replacement starts private: whoever opens a file may go on reading after a chmod.
    mode = 0o666 if old is None else 0o600
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            if old is not None and os.name == "posix":
                _copy_access(target, old, file.fileno())
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        with suppress(OSError):
            partial.unlink()


def _copy_access(source: Path, old: os.stat_result, descriptor: int) -> None:
    """Give an open file the old one's owner, group and permissions, as far as we may."""
    mode = stat.S_IMODE(old.st_mode)
    with suppress(OSError):
        os.fchown(descriptor, -1, old.st_gid)
        os.fchown(descriptor, old.st_uid, -1)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG  # those rights were meant for another group
    elif hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(descriptor, _ACCESS_LIST)  # the folder's default
        with suppress(OSError):
            os.setxattr(descriptor, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    with suppress(OSError):  # some file systems have no permissions
        os.fchmod(descriptor, mode)
