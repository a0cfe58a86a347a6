"""What a variable's attributes say of its values: how they are packed, and which of them are no data.

It follows the CF conventions, sections 2.5.1 and 8.1, and forgives the types that real files use.
"""

import base64
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskrp._core.arrays import Array

MARKS = ("_FillValue", "missing_value")
RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned")

# What netCDF leaves in cells that were never written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|[-+]?(?:nan|inf))[bdfls]?")


@dataclass(frozen=True)
class Conventions:
    """A variable that is `stored` in one dtype and read as `dtype`.

    As in xarray, `encoding` has the attributes that its reader has applied, and `attrs` the others.
    """

    dtype: np.dtype[Any]
    stored: np.dtype[Any]
    attrs: Mapping[Any, Any]
    encoding: Mapping[Any, Any] = field(default_factory=dict)
    is_netcdf: bool = False

    def decode(self, stored: Any) -> Array:
        """Return stored values as they are read. It rounds as xarray does, so marks can be compared after."""
        values = np.asarray(stored)
        if values.dtype.kind in "iu":
            values = values.astype(self._kind)
        values = values.astype(self.dtype)
        for name, operation in (("scale_factor", np.multiply), ("add_offset", np.add)):
            if self.dtype.kind == "f" and (found := numbers(self.encoding.get(name))).size:
                operation(values, found[0], out=values)
        return values

    def marks(self) -> Array:
        """Return the marks of missing values, as read, but for those that the reader has already found."""
        stated = [numbers(each.get(name)) for each in (self.attrs, self.encoding) for name in MARKS]
        marks = {value for found in stated for mark in found for value in self._as_stored(mark)}
        applied = (np.ravel(self.encoding.get(name, ())) for name in MARKS)
        marks -= {mark for found in applied if found.dtype.kind in "iuf" for mark in found.tolist()}
        return self.decode(np.array(sorted(marks), self._kind))

    def default_fill(self) -> int | float | None:
        """Return what is stored in a cell that was never written, unless the variable has its own mark."""
        declared = any(name in self._stated for name in ("_FillValue", "_Unsigned"))
        return _DEFAULT_FILLS.get(self.stored.str[1:]) if self.is_netcdf and not declared else None

    def valid_range(self) -> Array | None:
        """Return the least and the greatest valid value, as read."""
        both, least, most = (numbers(self.attrs.get(name)) for name in RANGES)
        stated = (both[:1], both[1:]) if both.size == 2 else (least[:1], most[:1])
        ends = [end[~np.isnan(end)] for end in stated]
        if not any(end.size for end in ends):
            return None
        bounds = np.array([(*ends[0], -np.inf)[0], (*ends[1], np.inf)[0]], float)
        integers = all(end.dtype.kind in "iu" for end in ends if end.size)
        scale, offset = (numbers(self._stated.get(name)) for name in PACKING[:2])
        if self._kind.kind == "f":
            with np.errstate(over="ignore"):
                bounds = bounds.astype(self._kind)
        elif (scale.size or offset.size) and not integers:  # against the convention, in unpacked units
            bounds = np.sort(np.round((bounds - (*offset, 0)[0]) / ((*scale, 1)[0] or 1)))
        elif self._kind.kind == "u" and self.stored.kind == "i":
            bounds[np.isfinite(bounds) & (bounds < 0)] += 256**self.stored.itemsize
        return np.sort(self.decode(bounds)) if self.dtype.kind == "f" else bounds

    @property
    def _stated(self) -> dict[Any, Any]:
        return {**self.encoding, **self.attrs}

    @property
    def _kind(self) -> np.dtype[Any]:
        return meant_dtype(self.stored, self.encoding)

    def _as_stored(self, mark: Any) -> set[Any]:
        """Return the stored values that a mark of any type may stand for."""
        if self._kind.kind == "f":
            # It may have been rounded to single precision in the attribute, or in the data.
            with np.errstate(over="ignore"):
                forms = np.array([mark, float(str(mark)), np.float32(mark)], float).astype(self._kind)
            return {form for form in forms.tolist() if abs(form - float(mark)) <= 1e-3 * abs(float(mark))}
        if not float(mark).is_integer():
            return set()
        limits, span = np.iinfo(self._kind), 256**self._kind.itemsize
        wraps = "_Unsigned" in self._stated and -span // 2 <= int(mark) < span
        forms = int(mark) + np.array([-span, 0, span] if wraps else [0], object)
        return {form for form in forms if limits.min <= form <= limits.max}


def meant_dtype(stored: np.dtype[Any], attrs: Mapping[Any, Any]) -> np.dtype[Any]:
    """Return the dtype that stored integers stand for: classic netCDF has none without a sign."""
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def numbers(attribute: Any) -> Array:
    """Return the numbers in an attribute, which may be text as C, Fortran or CDL writes them.

    >>> numbers("-999.f, 1.0D20"), numbers(b"-9 (land)"), numbers("below 0").size
    (array([-9.99e+02,  1.00e+20]), array([-9]), 0)
    """
    values = np.ravel(() if attribute is None else attribute)
    if values.dtype.kind in "iuf":
        return values
    text = " ".join(each.decode("latin-1") if isinstance(each, bytes) else str(each) for each in values)
    if re.fullmatch(r"[\w+/]{11}=", text, re.ASCII):  # as xarray writes a float in Zarr 3
        return np.frombuffer(base64.urlsafe_b64decode(text), "<f8")
    words = map(_NUMBER.fullmatch, re.findall(r"[^\s,;\[\]\0]+", text.lower()))
    found = [word[1] for word in itertools.takewhile(bool, words) if word]
    whole = all(re.fullmatch(r"[-+]?\d{1,18}", each) for each in found)
    return np.array([int(each) if whole else float(each.replace("d", "e")) for each in found])
