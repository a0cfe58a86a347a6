"""Turning the numbers in time coordinates into dates, alike for all files of a series."""

import contextlib
import warnings
from collections.abc import Hashable, Sequence

import xarray as xr


def is_time(variable: xr.Variable) -> bool:
    """Tell whether a variable holds dates, decoded or not."""
    units = variable.attrs.get("units", variable.encoding.get("units", ""))
    return variable.dtype.kind == "M" or " since " in str(units)


def is_named_time(name: Hashable) -> bool:
    """Tell whether a name is that of a time, which in a simulation need have no units."""
    return str(name).lower() == "time"


def with_dates(parts: Sequence[xr.DataArray]) -> list[xr.DataArray]:
    """Decode each time coordinate in all parts or, as for "months since 1960", in none."""
    parts = list(parts)
    for name in [name for name, coordinate in parts[0].coords.items() if is_time(coordinate.variable)]:
        having = [i for i, part in enumerate(parts) if name in part.coords]
        for i, dates in zip(having, _decode([parts[i].coords[name].variable for i in having]), strict=True):
            parts[i] = parts[i].assign_coords({name: dates})
    return parts


def _decode(numbers: list[xr.Variable]) -> list[xr.Variable]:
    for use_cftime in (None, True):  # NumPy's dates may reach for only some of the files
        coder = xr.coders.CFDatetimeCoder(use_cftime=use_cftime)
        with (
            contextlib.suppress(ValueError, OverflowError, ImportError),
            warnings.catch_warnings(action="ignore"),
        ):
            dates = [coder.decode(variable.to_base_variable()).load() for variable in numbers]
            if len({variable.dtype.kind for variable in dates}) == 1:
                return dates
    return numbers
