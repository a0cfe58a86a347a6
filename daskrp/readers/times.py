"""Turning the numbers in time coordinates into dates, alike for all files of a series."""

import contextlib
import warnings
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

Coords: TypeAlias = dict[Hashable, xr.Variable]


def is_time(variable: xr.Variable) -> bool:
    """Tell whether a variable holds dates, decoded or not."""
    units = variable.attrs.get("units", variable.encoding.get("units", ""))
    return variable.dtype.kind == "M" or " since " in str(units)


def is_named_time(name: Hashable) -> bool:
    """Tell whether a name is that of a time, which in a simulation need have no units."""
    return str(name).lower() == "time"


def with_dates(coords: Sequence[Coords]) -> list[Coords]:
    """Decode each time among the coordinates of all parts or, as for "months since 1960", of none."""
    decoded = list(map(dict, coords))
    for name in [name for name, variable in coords[0].items() if "since" in str(variable.attrs.get("units"))]:
        having = [each for each in decoded if name in each]
        for each, dates in zip(having, _decode([each[name] for each in having]), strict=True):
            each[name] = dates
    return decoded


def _decode(numbers: list[xr.Variable]) -> list[xr.Variable]:
    alike = defaultdict(list)  # a call takes far longer than a date, so parts with the same units share one
    for i, variable in enumerate(numbers):
        alike[str(variable.attrs.get("units")), str(variable.attrs.get("calendar")), variable.dtype].append(i)
    for use_cftime in (None, True):  # NumPy's dates may reach for only some of the files
        coder, dates = xr.coders.CFDatetimeCoder(use_cftime=use_cftime), {}
        with (
            contextlib.suppress(ValueError, OverflowError, ImportError),
            warnings.catch_warnings(action="ignore"),
        ):
            for members in alike.values():
                flat = [numbers[i].values.ravel() for i in members]
                whole = coder.decode(
                    xr.Variable("all", np.concatenate(flat), numbers[members[0]].attrs)
                ).load()
                parts = np.split(whole.values, np.cumsum(list(map(len, flat))))
                for i, values in zip(members, parts, strict=False):
                    dims, shape = numbers[i].dims, numbers[i].shape
                    dates[i] = xr.Variable(dims, values.reshape(shape), whole.attrs, whole.encoding)
            if len({variable.dtype.kind for variable in dates.values()}) == 1:
                return [dates[i] for i in range(len(numbers))]
    return numbers
