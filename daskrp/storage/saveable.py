"""What an object supplies in order to be saved, and the choice of container."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, ClassVar, Self

from daskrp.storage import folder, netcdf
from daskrp.storage.packing import Packer, Unpacker
from daskrp.storage.paths import FsPath, Url
from daskrp.storage.plain import CONVENTIONS
from daskrp.storage.record import Record, newer

_VERSION = version("daskrp")


class Saveable(ABC):
    """A class whose name is the kind of its records. Renaming one would orphan its files."""

    _kinds: ClassVar[dict[str, type["Saveable"]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("daskrp."):
            cls._kinds[cls.__name__] = cls

    def save(
        self,
        path: Url,
        *,
        attrs: Mapping[str, Any] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write this to a Zarr directory, or to a netCDF file if `path` ends in ".nc"; `load` reads it.

        An earlier save at `path` is replaced, but only once the new one is whole. Anything else there is
        refused with FileExistsError.

        Parameters
        ----------
        path : str or path
            A local path or an fsspec URL.
        attrs : mapping, optional
            Text and numbers to add to the global attributes, for people and other programs.
        storage_options : mapping, optional
            Options for the fsspec file system, such as credentials.
        """
        place, packer = FsPath.of(path, storage_options), Packer()
        state = self._pack(packer)
        packer.attrs |= {name: value for name, value in (attrs or {}).items() if str(name)[:7] != "daskrp_"}
        packer.attrs = CONVENTIONS | {"source": f"daskrp {_VERSION}"} | packer.attrs
        container = netcdf if place.path.lower().endswith(netcdf.SUFFIXES) else folder
        container.write(place, packer.record(self._kind(), state))

    @classmethod
    def _kind(cls) -> str:
        return next(base.__name__ for base in cls.__mro__ if cls._kinds.get(base.__name__) is base)

    @abstractmethod
    def _pack(self, packer: Packer) -> dict[str, Any]:
        """Give the arrays to `packer`, and return the rest as JSON."""

    @classmethod
    @abstractmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        """Undo `_pack`, for every format version."""


def unpack(kind: str, state: Any, record: Record, where: FsPath) -> Any:
    """Return the object of `kind` that `state`, with the arrays of `record`, stands for."""
    if kind not in Saveable._kinds:
        raise newer(where, f"an object of the kind {kind!r}")
    return Saveable._kinds[kind]._unpack(state, Unpacker(record))


def read(place: FsPath) -> Any:
    """Return the object at `place`, starting again if a save replaces it meanwhile."""
    if place.is_file():
        record = netcdf.read(place)
        return unpack(record.kind, record.state, record, place)
    root = folder.root_of(place)
    while True:
        try:
            record = folder.read(place, root)
            return unpack(record.kind, record.state, record, place)
        except ValueError:
            if root == (root := folder.root_of(place)):
                raise
