"""Reading marks of missing values as NaN, and warning of values that may be no data.

Each block is looked at as it is read for another purpose, so this needs no pass of its own.
"""

import math
import sys
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import dask.config
import numpy as np

from daskrp._core.arrays import Array, floating
from daskrp._core.warn import warn_from_task
from daskrp.labels.stored.conventions import MARKS, PACKING, RANGES, Conventions, meant_dtype, numbers
from daskrp.linalg.formats import is_sparse
from daskrp.storage.netcdf import alone

_SETTING = "daskrp.mask_invalid"
_LOCK = threading.Lock()


def masked(x: Any, array: Any) -> Any:
    """Return `array`, the unread values of x, with the attributes of x heeded. Most arrays need nothing."""
    if array.dtype.kind not in "iuf" or is_sparse(getattr(array, "_meta", array)):
        return array
    is_netcdf4 = isinstance(x, getattr(sys.modules.get("netCDF4"), "Variable", ()))
    if is_netcdf4:
        array = _NetCDFVariable(x)
        conventions = array.conventions
    elif isinstance(getattr(x, "attrs", None), Mapping) and not hasattr(x, "iloc"):
        conventions = _of_xarray(x) if hasattr(x, "encoding") else _of_dataset(x)
    else:
        return array
    rules = _rules(conventions, getattr(x, "name", None), None, is_netcdf4 and x.mask)
    return _apply(Marks(rules, math.prod(array.shape)), array)


def masked_labelled(x: Any) -> Any:
    """Return a DataArray with its attributes heeded and then removed. It stays lazy only if it is chunked."""
    values = _apply(Marks(_rules(_of_xarray(x), x.name, None), x.size), x.data)
    x = x.copy(deep=False, data=values if x.chunks else values[...])
    x.attrs, x.encoding = unmarked(x.attrs), {}
    return x


def unmarked(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that still hold once marks have been heeded."""
    return {name: value for name, value in attrs.items() if name not in (*MARKS, *RANGES)}


def series_marks(
    name: Hashable, parts: Sequence[Any], sizes: Sequence[int], mask_invalid: bool
) -> list["Marks"]:
    """Return what heeds the attributes of each xarray variable of a series, of which `sizes` are read."""
    rules = [_rules(_of_xarray(x), name, mask_invalid) for x in parts]
    watched = (size for size, own in zip(sizes, rules, strict=True) if any(rule.warning for rule in own))
    series = Marks((), sum(watched))
    return [replace(series, rules=own, part=number) for number, own in enumerate(rules)]


def _of_xarray(x: Any) -> Conventions:
    attrs, encoding = dict(x.attrs), x.encoding
    stored = np.dtype(encoding.get("dtype", x.dtype))
    is_zarr = "compressors" in encoding or "compressor" in encoding
    if is_zarr and not numbers(attrs.get("_FillValue")).any():
        attrs.pop("_FillValue", None)  # Zarr 2's default of 0, the usual reason for mask_and_scale=False
    if "dtype" not in encoding and x.dtype.kind == "f":  # computed, perhaps from packed integers
        # xarray hands a file's range on to anomalies. Only their coordinates show that there was a file.
        inherited = any("dtype" in each.encoding for each in getattr(x, "coords", {}).values())
        stale = [name for name in RANGES if inherited or numbers(attrs.get(name)).dtype.kind != "f"]
        attrs = {name: value for name, value in attrs.items() if name not in stale}
    stored = stored if stored.kind in "iuf" else x.dtype
    return Conventions(x.dtype, stored, attrs, encoding, "dtype" in encoding and not is_zarr)


def _of_dataset(x: Any) -> Conventions:
    """Return the conventions of an h5py or Zarr array, whose reader applies none."""
    attrs = {name: x.attrs[name] for name in (*MARKS, *RANGES, *PACKING) if name in x.attrs}
    root = getattr(getattr(x, "file", None), "attrs", ())
    return Conventions(x.dtype, x.dtype, attrs, {}, "_NCProperties" in root or "_Netcdf4Dimid" in x.attrs)


class _Rule(NamedTuple):
    """A kind of value, whether it becomes NaN, and what to say if there are any."""

    finds: Callable[[Array], Array]
    masks: bool
    warning: tuple[str, str] | None = None  # the words before the count, and after it


def _rules(
    conventions: Conventions, name: Hashable, mask_invalid: bool | None, by_netcdf4: bool = False
) -> tuple[_Rule, ...]:
    """Return what to do with a variable's values. Those masked `by_netcdf4` stay so."""
    if conventions.dtype.kind not in "iuf":
        return ()
    asked = mask_invalid or bool(dask.config.get(_SETTING, False))
    option = f'dask.config.set({{"{_SETTING}": True}})' if mask_invalid is None else "mask_invalid=True"
    subject, rules = "the array" if name is None else f"the variable {name!r}", []
    if (marks := conventions.marks()).size:
        rules.append(_Rule(partial(_among, marks), True))

    if (fill := conventions.default_fill()) is not None:
        finds = partial(_among, conventions.decode(np.array([fill], conventions.stored)))
        if asked or by_netcdf4:
            rules.append(_Rule(finds, True))
        elif conventions.stored.kind != "f":  # the check of values refuses that of floats
            what = f"stored as {fill}, which netCDF leaves in cells never written"
            advice = f"They are read as data; {option} masks them"
            rules.append(_Rule(finds, False, (subject, f"{what}. {advice}")))

    if (bounds := conventions.valid_range()) is not None:
        stated = (f"{k} {numbers(conventions.attrs[k]).tolist()}" for k in RANGES if k in conventions.attrs)
        advice = (
            "netCDF4 masks them; if the range is wrong, call set_auto_mask(False)"
            if by_netcdf4
            else f"They are read as data, since the range may be wrong; {option} masks them"
        )
        warning = None if asked else (subject, f"outside its {' and '.join(stated)}. {advice}")
        rules.append(_Rule(partial(_outside, *bounds), asked or by_netcdf4, warning))
    return tuple(rules)


def _among(marks: Array, block: Array) -> Array:
    found: Array = block == marks[0]
    for mark in marks[1:]:
        found |= block == mark
    return found


def _outside(least: Any, greatest: Any, block: Array) -> Array:
    found: Array = (block < least) | (block > greatest)
    return found


@dataclass(frozen=True)
class Marks:
    """The rules for one `part` of a series of `size` values. It travels with the tasks."""

    rules: tuple[_Rule, ...]
    size: int
    part: int = 0
    series: str = field(default_factory=lambda: uuid.uuid4().hex)

    def dtype(self, read: np.dtype[Any]) -> np.dtype[Any]:
        return floating(read) if read.kind != "f" and any(rule.masks for rule in self.rules) else read

    def __call__(self, block: Any, block_id: Hashable = None) -> Any:
        if is_sparse(block):
            return block
        block, counts = np.asanyarray(block), {}
        kept = np.ones((), bool)
        for finds, masks, warning in self.rules:
            found = finds(block)
            count = int(np.count_nonzero(found & kept)) if found.any() else 0
            if warning:
                counts[warning] = count
            if masks and count:
                kept = kept & ~found
        if counts:
            with _LOCK:
                news = _tally(self.series).add((self.part, block_id), block.size, counts, self.size)
            for message in news:
                warn_from_task(message, UserWarning)
        block = block.astype(self.dtype(block.dtype), copy=not kept.all())
        if not kept.all():
            block[~kept] = np.nan
        return block


class _Tally:
    """What one process has found in a series. Workers each keep their own; a later pass adds nothing."""

    def __init__(self) -> None:
        self._blocks: set[Hashable] = set()
        self._seen = 0
        self._counts: Counter[tuple[str, str]] = Counter()
        self._told: dict[tuple[str, str], int] = {}

    def add(self, block: Hashable, size: int, counts: Mapping[tuple[str, str], int], total: int) -> list[str]:
        """Return the warnings that are due: at the first find, and with the sum if all has been seen here."""
        if block in self._blocks or self._seen >= total:
            return []
        self._blocks.add(block)
        self._seen += size
        self._counts.update(counts)
        whole = self._seen == total
        due = {
            warning: count
            for warning, count in (+self._counts).items()
            if warning not in self._told or (whole and count != self._told[warning])
        }
        self._told |= due
        return [
            f"{subject} has {'' if whole else 'at least '}{count} value{'s' * (count > 1)} {what}"
            for (subject, what), count in due.items()
        ]


@lru_cache(maxsize=64)
def _tally(series: str) -> _Tally:
    return _Tally()


def _apply(marks: Marks, array: Any) -> Any:
    if not marks.rules:
        return array
    if not hasattr(array, "map_blocks"):
        return _Masked(array, marks)
    meta = array._meta.astype(marks.dtype(array.dtype))
    return array.map_blocks(marks, name=f"marks-{marks.series}{marks.part}", meta=meta)


class _Masked:
    """An array that Dask does not hold, whose marks are heeded as it is sliced."""

    def __init__(self, array: Any, marks: Marks) -> None:
        self._array, self._marks = array, marks
        self.shape, self.dtype, self.ndim = array.shape, marks.dtype(array.dtype), len(array.shape)
        self.chunks = getattr(array, "chunks", None)

    def __getitem__(self, box: Any) -> Any:
        return self._marks(self._array[box], repr(box))


class _NetCDFVariable:
    """A `netCDF4.Variable`, unpacked but not masked. Its own dtype is that of the file, not of its slices."""

    def __init__(self, variable: Any) -> None:
        with alone():
            attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
            self.shape, chunks = variable.shape, variable.chunking()
        packing = {name: attrs.pop(name) for name in PACKING if name in attrs and variable.scale}
        self.dtype = meant_dtype(variable.dtype, packing)
        if packing.keys() - {"_Unsigned"}:
            self.dtype = floating(self.dtype)
        self.ndim, self.chunks = len(self.shape), tuple(chunks) if isinstance(chunks, list) else None
        self.conventions = Conventions(self.dtype, variable.dtype, attrs, packing, is_netcdf=True)
        self._netcdf = variable

    def __getitem__(self, box: Any) -> Array:
        variable = self._netcdf
        with alone():
            mask, scale = variable.mask, variable.scale
            try:
                variable.set_auto_maskandscale(False)
                stored = variable[box]
            finally:
                variable.set_auto_mask(mask)
                variable.set_auto_scale(scale)
        return self.conventions.decode(stored)
