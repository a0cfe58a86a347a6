"""A path or fsspec URL, and the few operations on it that all safety rests on."""

import contextlib
import io
import os
import posixpath
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

Url: TypeAlias = str | os.PathLike[str]

_TURNS = [threading.Lock() for _ in range(16)]
_DRAFT = ".daskrp-draft-"
_ABANDONED = 24 * 3600  # seconds after which a draft's writer is taken to be dead


@dataclass(frozen=True)
class Place:
    """A file or folder. Its path is never read as a pattern."""

    fs: Any
    path: str

    @classmethod
    def of(cls, url: Url, options: Mapping[str, Any] | None = None) -> "Place":
        if not isinstance(url, str | os.PathLike):
            raise TypeError(f"expected a path or a URL, not {type(url).__name__}")
        text = url if isinstance(url, str) else os.fspath(url)
        if not text:
            raise ValueError("the path is empty; name a file or folder")
        if "://" not in text:
            return cls(LocalFileSystem(), Path(text).expanduser().resolve().as_posix())
        fs, path = fsspec.core.url_to_fs(text, **(options or {}))
        return cls(fs, path.rstrip("/"))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, f"{self.path}/{name}")

    def __str__(self) -> str:
        return repr(self.url)

    @property
    def url(self) -> str:
        return self.path if self.local else str(self.fs.unstrip_protocol(self.path))

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def parent(self) -> "Place":
        return Place(self.fs, posixpath.dirname(self.path))

    def exists(self) -> bool:
        self.fs.invalidate_cache()  # other processes write here too
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return self.exists() and bool(self.fs.isfile(self.path))

    def size(self) -> int:
        return int(self.fs.size(self.path))

    def names(self) -> list[str]:
        """Return what the folder holds, apart from drafts; nothing if it is not there."""
        return [name for name in self._listing() if not name.startswith(_DRAFT)]

    def _listing(self) -> list[str]:
        self.fs.invalidate_cache()
        try:
            paths = os.listdir(self.path) if self.local else self.fs.ls(self.path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        inside = (path.rstrip("/") for path in paths)
        return sorted(posixpath.basename(path) for path in inside if path != self.path)

    def get(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    def put(self, data: bytes, *, replace: bool = True) -> None:
        """Write the file in one step. Without `replace`, all but the first writer get FileExistsError."""
        if self.local:
            with self.draft(replace=replace) as draft:
                draft.write_bytes(data)
        elif self.fs.async_impl or isinstance(self.fs, MemoryFileSystem):  # an object appears whole
            self.fs.pipe_file(self.path, data, mode="overwrite" if replace else "create")
        else:
            self._send(lambda path: self.fs.pipe_file(path, data), replace)

    @contextlib.contextmanager
    def draft(self, *, replace: bool = True) -> Iterator[Path]:
        """Yield a local file to write, which takes this place in one step if the block succeeds."""
        folder = Path(self.path).parent if self.local else Path(tempfile.gettempdir())
        folder.mkdir(parents=True, exist_ok=True)
        draft = folder / f"{_DRAFT}{uuid.uuid4().hex}"
        try:
            yield draft
            if self.local:
                self._publish(draft, replace)
            else:
                self._send(lambda path: self.fs.put_file(str(draft), path), replace)
        finally:
            draft.unlink(missing_ok=True)

    def _publish(self, draft: Path, replace: bool) -> None:
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if replace:
            draft.replace(self.path)
        else:
            try:
                os.link(draft, self.path)  # unlike a rename, this fails if the name is taken
            except OSError as error:
                if self.exists():
                    raise FileExistsError(self.path) from error
                draft.replace(self.path)  # the file system has no hard links
        with contextlib.suppress(OSError), self.parent._descriptor() as folder:
            os.fsync(folder)

    def _send(self, write: Callable[[str], None], replace: bool) -> None:
        draft = self.parent / f"{_DRAFT}{uuid.uuid4().hex}"
        self.fs.makedirs(self.parent.path, exist_ok=True)
        try:
            write(draft.path)
            if not replace and self.exists():
                raise FileExistsError(self.path)
            self.fs.mv(draft.path, self.path)
        finally:
            draft.remove()

    def open(self) -> IO[bytes]:
        """Open the file to read a part of it."""
        if isinstance(self.fs, MemoryFileSystem):  # whose readers would share one position
            return io.BytesIO(self.get())
        file: IO[bytes] = self.fs.open(self.path, "rb")
        return file

    def remove(self) -> None:
        """Remove the file, if it is there."""
        with contextlib.suppress(FileNotFoundError):
            self.fs.rm_file(self.path)

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            if not self._listing():
                self.fs.rmdir(self.path)

    def remove_drafts(self, older_than: float = _ABANDONED) -> None:
        """Remove what killed writers have left in the folder."""
        for draft in (self / name for name in self._listing() if name.startswith(_DRAFT)):
            with contextlib.suppress(OSError, NotImplementedError):
                if not older_than or time.time() - self.fs.modified(draft.path).timestamp() > older_than:
                    draft.remove()

    @contextlib.contextmanager
    def alone(self) -> Iterator[None]:
        """Make this process's other writers of a folder wait and, on a local disk, those of any process."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(_TURNS[hash(self.path) % len(_TURNS)])
            if self.local:
                os.makedirs(self.path, exist_ok=True)
                with contextlib.suppress(ImportError, OSError):
                    import fcntl

                    fcntl.flock(stack.enter_context(self._descriptor()), fcntl.LOCK_EX)
            yield

    @contextlib.contextmanager
    def _descriptor(self) -> Iterator[int]:
        descriptor = os.open(self.path, os.O_RDONLY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
