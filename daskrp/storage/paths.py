"""A path or fsspec URL, and the few operations on it that all safety rests on."""

import contextlib
import glob
import inspect
import io
import os
import posixpath
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias

import fsspec
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem

from daskrp.storage import drafts

Url: TypeAlias = str | os.PathLike[str]

_TURNS = [threading.Lock() for _ in range(16)]
_TRIES = 5  # of a conditional write that meets another


@dataclass(frozen=True)
class FsPath:
    """A file or folder. Its path is never read as a pattern."""

    fs: Any
    path: str

    @classmethod
    def of(cls, url: Url, options: Mapping[str, Any] | None = None) -> "FsPath":
        if not isinstance(url, str | os.PathLike):
            raise TypeError(f"expected a path or a URL, not {type(url).__name__}")
        if not (text := os.fspath(url)):
            raise ValueError("the path is empty; name a file or folder")
        if "://" not in text:
            return cls(LocalFileSystem(), Path(text).expanduser().resolve().as_posix())
        fs, path = fsspec.core.url_to_fs(text, **(options or {}))
        return cls(fs, path.rstrip("/"))

    def __truediv__(self, name: str) -> "FsPath":
        return FsPath(self.fs, f"{self.path}/{name}")

    def __str__(self) -> str:
        return repr(self.url)

    @property
    def url(self) -> str:
        return self.path if self.local else str(self.fs.unstrip_protocol(self.path))

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_object_store(self) -> bool:
        """Whether files appear whole and need no folders. Making one could make a mistyped bucket."""
        return bool(self.fs.async_impl and getattr(self.fs, "fs", self.fs).async_impl)  # it may wrap another

    @property
    def parent(self) -> "FsPath":
        return FsPath(self.fs, posixpath.dirname(self.path))

    def refresh(self) -> None:
        """Forget the listings that the file system has cached, since other processes write here too."""
        self.fs.invalidate_cache()

    def exists(self) -> bool:
        self.refresh()
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        return self.exists() and self.fs.info(self.path)["type"] == "file"  # `isfile` hides network errors

    def size(self) -> int:
        return int(self.fs.size(self.path))

    def names(self) -> list[str]:
        """Return what the folder holds, apart from drafts; nothing if it is not there."""
        return [name for name in self._listing() if not name.startswith(drafts.PREFIX)]

    def _listing(self) -> list[str]:
        self.refresh()
        try:
            paths = os.listdir(self.path) if self.local else self.fs.ls(self.path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        inside = (path.rstrip("/") for path in paths)
        return sorted(posixpath.basename(path) for path in inside if path != self.path)

    def get(self, name: str = "") -> bytes:
        """Read the file, or the one of this `name` in the folder."""
        return bytes(self.fs.cat_file((self / name).path if name else self.path))

    def put(self, data: bytes, *, replace: bool = True) -> None:
        """Write the file in one step. Without `replace`, all but the first writer get FileExistsError."""
        if not replace and _is_old_s3fs(self.fs):
            raise ImportError(
                f"this s3fs cannot create {self} exclusively, so one writer could replace another's data; "
                'run: pip install "s3fs>=2024.12"'
            )
        if self.local:
            with self._local_draft(replace) as draft:
                draft.write_bytes(data)
        elif not self.is_object_store and not isinstance(self.fs, MemoryFileSystem):
            self._send(lambda path: self.fs.pipe_file(path, data), replace)
        else:
            with self._in_its_bucket():
                if replace:
                    self.fs.pipe_file(self.path, data)
                else:
                    self._create_object(data)

    def _create_object(self, data: bytes) -> None:
        """S3 answers 412 if the name is taken, and 409 if another write, which may yet fail, is running."""
        for attempt in range(1, _TRIES + 1):
            try:
                self.fs.pipe_file(self.path, data, mode="create")
                return
            except OSError as error:
                if (status := _http_status(error)) == 412 or self.exists():
                    raise FileExistsError(self.path) from error
                if status != 409 or attempt == _TRIES:
                    raise
            time.sleep(0.05 * 2**attempt)

    @contextlib.contextmanager
    def _in_its_bucket(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError as error:
            raise FileNotFoundError(f"{self} cannot be written: {error}; check the path") from error

    @contextlib.contextmanager
    def draft(self) -> Iterator[Path]:
        """Yield a local file to write, which takes this place in one step if the block succeeds."""
        if self.local:
            self.parent.remove_drafts()
            with self._local_draft(replace=True) as draft:
                yield draft
            return
        drafts.clear(temporary := Path(tempfile.gettempdir()))
        with drafts.reserved(temporary) as folder:
            folder.mkdir(mode=0o700)
            yield (draft := folder / "draft")
            if self.is_object_store:
                with self._in_its_bucket():
                    self.fs.put_file(str(draft), self.path)
            else:
                self._send(lambda path: self.fs.put_file(str(draft), path), replace=True)

    @contextlib.contextmanager
    def _local_draft(self, replace: bool) -> Iterator[Path]:
        self.parent.make_folder()
        with drafts.reserved(Path(self.parent.path)) as draft:
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if replace or not self._link(draft):
                draft.replace(self.path)
        with contextlib.suppress(OSError), self.parent._descriptor() as folder:
            os.fsync(folder)

    def _link(self, draft: Path) -> bool:
        """Unlike a rename, this fails if the name is taken. Return False where there are no hard links."""
        try:
            os.link(draft, self.path)
        except OSError as error:
            if self.exists():
                raise FileExistsError(self.path) from error
            return False
        return True

    def _send(self, write: Callable[[str], None], replace: bool) -> None:
        draft = self.parent / drafts.new_name()
        self.parent.make_folder()
        try:
            write(draft.path)
            if not replace and self.exists():
                raise FileExistsError(self.path)
            draft.move(self)
        finally:
            draft.remove()

    def make_folder(self) -> None:
        if not self.is_object_store:
            self.fs.makedirs(self.path, exist_ok=True)

    def move(self, target: "FsPath") -> None:
        """Move the file, by renaming it where the file system can."""
        if type(self.fs).mv is fsspec.AbstractFileSystem.mv:  # which copies too, but takes paths for patterns
            self.fs.cp_file(self.path, target.path)
            self.remove()
        else:
            self.fs.mv(self.path, target.path)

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

    def remove_all(self) -> None:
        """Remove the file, or the folder with all that it holds."""
        self.refresh()
        if self.local or not glob.has_magic(self.path):
            self.fs.rm(self.path, recursive=True)
            return
        for path in self.fs.find(self.path):  # one by one, since `rm` takes paths for patterns
            FsPath(self.fs, path).remove()
        for path in sorted({self.path, *self.fs.find(self.path, withdirs=True)}, reverse=True):
            FsPath(self.fs, path).remove_if_empty()

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            if not self.is_object_store and not self._listing():
                self.fs.rmdir(self.path)

    def remove_drafts(self) -> None:
        """Remove what killed writers have left in the folder."""
        if self.local:
            drafts.clear(Path(self.path))
            return
        with contextlib.suppress(OSError, NotImplementedError):  # there are no locks, so age alone tells
            oldest = time.time() - drafts.ABANDONED
            for draft in (self / name for name in self._listing() if drafts.is_draft(name)):
                if draft.is_file() and self.fs.modified(draft.path).timestamp() < oldest:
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


def _is_old_s3fs(fs: Any) -> bool:
    """Before 2024.12, it takes ``mode="create"`` among its other keywords, and ignores it."""
    write = getattr(fs, "_pipe_file", None)
    return "s3" in fs.protocol and not (write and "mode" in inspect.signature(write).parameters)


def _http_status(error: OSError) -> int | None:
    """s3fs makes a plain OSError of many answers, and keeps botocore's error as its cause."""
    response = getattr(error.__cause__, "response", None)
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
