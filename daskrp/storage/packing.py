"""Putting an object's arrays into a record under safe names, and taking them out again."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from daskrp.storage.plain import plain_attrs, restore, simplify
from daskrp.storage.record import Record, Variable


class Packer:
    """Collects the variables of a record. The user's own names should come first, so that they are kept."""

    def __init__(self) -> None:
        self.attrs: dict[str, Any] = {}
        self.format = 1  # to be raised by what an older daskrp would misread
        self._variables: dict[str, Variable] = {}
        self._dims: dict[Hashable, str] = {}
        self._coordinates: dict[Hashable, dict[str, Any]] = {}  # their references, by the user's name

    def dims(self, dims: Iterable[Hashable]) -> tuple[str, ...]:
        """Return the names that dimensions have in the file."""
        return tuple(
            self._dims.get(dim) or self._dims.setdefault(dim, self._free(dim, self._taken())) for dim in dims
        )

    def add(
        self,
        name: Hashable,
        dims: Sequence[Hashable],
        values: Any,
        attrs: Mapping[Any, Any] | None = None,
        *,
        long_name: str | None = None,
        coordinate: bool = False,
    ) -> dict[str, Any]:
        """Add an array, and return the JSON by which `Unpacker.array` finds it.

        The variables of a Dataset share their coordinates, so each name of those is stored once.
        """
        if coordinate and name in self._coordinates:
            return self._coordinates[name]
        stored_dims, plain = self.dims(dims), simplify(values)
        is_index = tuple(dims) == (name,) and stored_dims[0] not in self._variables
        stored = stored_dims[0] if is_index else self._free(name, self._taken())
        described = plain_attrs({"long_name": long_name, **(attrs or {})}) | plain.attrs
        self._variables[stored] = Variable(stored_dims, plain.values, described)
        reference = {"variable": stored, **plain.form}
        if coordinate:
            self._coordinates[name] = reference
        return reference

    def add_modes(self, dim: str, rank: int) -> None:
        """Add the coordinate that numbers the modes of a result."""
        self.add(dim, [dim], np.arange(rank), long_name="mode number")

    def record(self, kind: str, state: Any) -> Record:
        variables = dict(self._variables)
        stored = (reference["variable"] for reference in self._coordinates.values())
        auxiliary = [name for name in stored if variables[name].dims != (name,)]
        for name, variable in self._variables.items():
            along = [each for each in auxiliary if set(variables[each].dims) <= set(variable.dims)]
            if along and name not in auxiliary and variable.dims != (name,):
                variables[name] = variable._replace(attrs={**variable.attrs, "coordinates": " ".join(along)})
        return Record(kind, state, variables, plain_attrs(self.attrs), self.format)

    def _taken(self) -> set[str]:
        return {name.casefold() for name in (*self._variables, *self._dims.values())}

    @staticmethod
    def _free(name: Hashable, taken: Collection[str]) -> str:
        """A variable's name is also that of its folder, on any file system."""
        text = re.sub(r"[^\w\-]|^-|^__", "_", unicodedata.normalize("NFC", str(name)))[:50] or "_"
        while text.casefold() in taken:
            text += "_"
        return text


class Unpacker:
    """Gives back the arrays of a record."""

    def __init__(self, record: Record) -> None:
        self._record = record

    def array(self, reference: Mapping[str, Any]) -> Any:
        """Read an array into memory, as it was given to `Packer.add`."""
        return restore(np.asarray(self.unread(reference)), reference)

    def unread(self, reference: Mapping[str, Any]) -> Any:
        """Return an array of numbers. A large one has `chunks`, which are read when it is sliced."""
        return self._record.variables[reference["variable"]].values
