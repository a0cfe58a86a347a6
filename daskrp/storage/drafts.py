"""Hidden files and folders in which a write is prepared, and clearing away those of killed writers.

A writer locks a file beside its draft, and the system frees that lock however the process ends. Not every
file system shows a lock to other machines, so a draft's name says which machine made it.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PREFIX = ".daskrp-draft-"
ABANDONED = 24 * 3600  # seconds without a change, after which a writer that no lock shows is taken to be dead
_NAME = re.compile(re.escape(PREFIX) + r"[0-9a-f]{32}")
_LOCK = ".lock"


def new_name() -> str:
    return f"{PREFIX}{_machine()}{uuid.uuid4().hex[-20:]}"


def is_draft(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


@contextlib.contextmanager
def reserved(folder: Path) -> Iterator[Path]:
    """Yield a free path in `folder` for a file or a folder, which lasts just as long as the block."""
    while True:
        draft = folder / new_name()
        lock = draft.with_name(draft.name + _LOCK)
        with contextlib.ExitStack() as stack:
            stack.callback(_remove, lock)
            file = stack.enter_context(lock.open("xb"))
            if not _take(file, wait=True):
                stack.close()  # a lock that nobody holds would say that this writer is dead
            elif not lock.exists():
                continue  # `clear` came between its making and its taking
            stack.callback(_remove, draft)
            yield draft
            return


def clear(folder: Path) -> None:
    """Remove the drafts of dead writers from `folder`, as far as that is allowed."""
    with contextlib.suppress(OSError):
        for name in filter(is_draft, {name.removesuffix(_LOCK) for name in os.listdir(folder)}):
            with contextlib.suppress(OSError):
                _remove_if_dead(folder / name, folder / f"{name}{_LOCK}")


def _remove_if_dead(draft: Path, lock: Path) -> None:
    with contextlib.ExitStack() as stack:
        # `_take` raises if the writer holds the lock.
        free = lock.is_file() and _take(stack.enter_context(lock.open("rb+")), wait=False)
        if (free and draft.name.startswith(PREFIX + _machine())) or _is_abandoned(draft, lock):
            _remove(draft)
            _remove(lock)


def _is_abandoned(draft: Path, lock: Path) -> bool:
    changes = [path.lstat().st_mtime for path in (lock, draft, *draft.rglob("*")) if os.path.lexists(path)]
    return bool(changes) and time.time() - max(changes) > ABANDONED


def _take(file: IO[bytes], *, wait: bool) -> bool:
    """Lock a file. Return False where there are no locks, and raise BlockingIOError rather than wait."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()


@functools.cache
def _machine() -> str:
    """Name the running kernel, whose locks all its containers share, or else the host."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        identity = socket.gethostname().encode()
    return hashlib.sha256(identity).hexdigest()[:12]
