"""Writing files whole or not at all."""

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

_ACL = "system.posix_acl_access"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a draft file for writing, which takes the place of `path` only once it is complete.

    At no time can it be read by someone who could not read the file that it replaces.
    """
    exists = os.path.exists(path)
    if exists and not os.path.isfile(path):  # A pipe or a device is written to, not replaced.
        with open(path, "wb") as file:
            yield file
        return
    target = Path(path).resolve()
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if exists else 0o666)) as file:
            if exists and os.name == "posix":
                _copy_access(target, file.fileno())
            yield file
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(source: Path, draft: int) -> None:
    """Give the open file `draft`, a descriptor, the owner, group and permissions of `source`.

    Where the system does not allow that, the draft stays private. The draft is about to replace
    `source`, and saving over a file should not change who can read it.
    """
    old = source.stat()
    with suppress(OSError):
        os.fchown(draft, old.st_uid, -1)
    with suppress(OSError):
        if os.fstat(draft).st_gid != old.st_gid:
            os.fchown(draft, -1, old.st_gid)
        _copy_acl(source, draft)
        os.fchmod(draft, stat.S_IMODE(old.st_mode))


def _copy_acl(source: Path, draft: int) -> None:
    """Give the open file `draft` the Linux access control list of `source`.

    If `source` has none, remove any that the draft has inherited from its folder. The draft, a file
    descriptor, is about to replace `source`, and should allow the same readers.
    """
    if not hasattr(os, "getxattr"):
        return
    try:
        entries = os.getxattr(source, _ACL)
    except OSError:
        with suppress(OSError):
            os.removexattr(draft, _ACL)
    else:
        os.setxattr(draft, _ACL, entries)
