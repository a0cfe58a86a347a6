"""Where a result goes: checked before any computing, and put in place only when it is whole."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import daskrp as rp
from daskrp._core.extras import require
from daskrp._core.signals import uninterrupted
from daskrp.readers.datafile import DataFile
from daskrp.readers.location import Location
from daskrp.storage import drafts

_OTHER_FORMATS = (".npy", ".npz", ".h5", ".hdf", ".hdf5", ".cdf", ".netcdf", ".csv", ".tsv", ".json", ".zip")


@dataclass(frozen=True)
class Output:
    """A file with one of the `suffixes`. Without any, netCDF if the name ends in .nc, and otherwise Zarr."""

    location: Location
    overwrite: bool
    suffixes: tuple[str, ...] = ()

    def check_name(self, inputs: Sequence[Location]) -> None:
        """Refuse a name that promises another format, or where writing would change an input."""
        here = self.location
        if self.suffixes and not here.name.lower().endswith(self.suffixes):
            raise ValueError(f"the name of the output {here} must end in {' or '.join(self.suffixes)}")
        if not self.suffixes and here.name.lower().endswith(_OTHER_FORMATS):
            raise ValueError(f"the output {here} must be netCDF or Zarr; end its name in .nc or .zarr")
        for location in inputs:
            if here.holds(location) or location.holds(here):
                raise ValueError(f"the output {here} would change the input {location}; write elsewhere")

    def check(self) -> None:
        """Raise now whatever would keep the result from being written."""
        if not self.suffixes:
            require(*(("netCDF4", "netcdf") if self.location.is_named_netcdf else ("zarr", "zarr")))
        self._check_free()
        if self.location.local and not os.path.isdir(folder := self.location.parent.path):
            raise FileNotFoundError(f"the output's directory {folder} does not exist; create it first")
        try:
            with self._workspace() as workspace:
                workspace.fs.pipe_file((workspace / self.location.name).path, b"")
        except (OSError, NotImplementedError, ValueError) as error:
            cause = getattr(error, "strerror", None) or str(error) or "its file system is read-only"
            raise OSError(f"the output {self.location} cannot be written: {cause}") from error

    @contextmanager
    def staged(self) -> Iterator[Location]:
        """Yield a place to write to, which becomes the output if the block succeeds."""
        here = self.location
        with self._workspace() as workspace:
            new, old = workspace / here.name, workspace / f"old-{uuid.uuid4().hex}"
            try:
                yield new
            except OSError as error:  # name the output in the system's errors
                if not (cause := error.strerror):
                    raise
                if not here.local and error.filename:  # such as the temporary directory
                    cause += f" ({error.filename})"
                raise OSError(f"the output {here} cannot be written: {cause}") from error
            self._check_free()  # the computing took time
            with uninterrupted():
                if here.exists():
                    _move(here, old)
                try:
                    _move(new, here)
                except BaseException:
                    _remove(here)
                    if old.exists():
                        _move(old, here)
                    raise

    @contextmanager
    def _workspace(self) -> Iterator[Location]:
        """Yield a hidden directory beside the output, from which moving is only renaming."""
        folder = self.location.parent
        with ExitStack() as stack:
            if folder.local:
                folder.remove_drafts()
                workspace = folder / stack.enter_context(drafts.reserved(Path(folder.path))).name
            else:
                workspace = folder / drafts.new_name()
            try:
                workspace.make_folder()
                yield workspace
            finally:
                with uninterrupted():
                    _remove(workspace)
                    stack.close()

    def _check_free(self) -> None:
        here = self.location
        if not here.exists():
            return
        if not here.fs.isfile(here.path) and not _is_ours(here):
            raise FileExistsError(
                f"the output {here} exists, and is neither a file nor only a result of daskrp, so not even "
                "--overwrite replaces it; give another name"
            )
        if not self.overwrite:
            raise FileExistsError(f"the output {here} exists; give --overwrite to replace it")


def provenance(command: str, inputs: Sequence[str], settings: Mapping[str, Any]) -> dict[str, str]:
    """Return the global attributes that say which command made a file, from what, and how."""
    return {
        "source": f"daskrp {rp.__version__}",
        "command": command,
        "inputs": json.dumps(inputs),
        "settings": json.dumps(settings),
    }


def recall(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return what `provenance` was given, or nothing if no command made the file."""
    ours = str(attrs.get("source")).startswith("daskrp ")
    if not ours or not {"command", "inputs", "settings"} <= attrs.keys():
        return {}
    return {"command": attrs["command"], **{name: json.loads(attrs[name]) for name in ("inputs", "settings")}}


def _is_ours(directory: Location) -> bool:
    """Tell whether daskrp wrote a directory, and nobody has put anything else in it."""
    with suppress(OSError, ValueError):
        if directory.fs.isdir(directory.path):
            file = DataFile.open(directory)
            only_arrays = set(directory.names()) <= {"zarr.json", ".DS_Store", *file.contents.arrays}
            return only_arrays and bool(file.kind or recall(file.contents.attrs))
    return False


def _move(source: Location, target: Location) -> None:
    fs = source.fs
    if source.local:
        os.rename(source.path, target.path)
    elif source.is_file():
        source.move(target)
    else:  # file by file, and last the one that makes it a Zarr store, so that no reader finds half of it
        names = [path.removeprefix(f"{source.path}/") for path in fs.find(source.path)]
        for parent in {(target / name).parent for name in names}:
            parent.make_folder()
        if rest := [name for name in names if name != "zarr.json"]:
            fs.copy(*([(side / name).path for name in rest] for side in (source, target)), on_error="raise")
        fs.cp_file((source / "zarr.json").path, (target / "zarr.json").path)
        source.remove_all()


def _remove(location: Location) -> None:
    with suppress(OSError, NotImplementedError):
        location.remove_all()
