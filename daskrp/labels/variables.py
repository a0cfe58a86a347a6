"""The variables of a Dataset that are data, and their sample axes."""

import re
import sys
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from daskrp._core.arrays import Axes, other_axes
from daskrp.labels.labels import Dims, listed
from daskrp.labels.times import warn_of_time
from daskrp.labels.view import View

# The CF attributes whose values name variables that describe another.
REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables", "coordinates")


class Variable(NamedTuple):
    view: View
    rows: Axes
    columns: Axes


def is_dataset(x: Any) -> bool:
    xr = sys.modules.get("xarray")  # if it was never imported, x is none of its objects
    return xr is not None and isinstance(x, xr.Dataset)


def auxiliary_test(attributes: Iterable[Mapping[Any, Any]]) -> Callable[[Hashable], bool]:
    """Given the attributes of all variables, return a test for names that only describe another variable."""
    named = " ".join(str(attrs.get(reference, "")) for attrs in attributes for reference in REFERENCES)
    names = set(re.split(r"[\s:]+", named))
    return lambda name: name in names or str(name).endswith(("_bnds", "_bounds"))


def data_names(dataset: Any) -> list[Hashable]:
    """Return the variables of numbers that are not auxiliary."""
    auxiliary = auxiliary_test({**each.encoding, **each.attrs} for each in dataset.variables.values())
    numbers = (name for name, x in dataset.data_vars.items() if x.ndim and x.dtype.kind in "biufc")
    return [name for name in numbers if not auxiliary(name)]


def variables_of(x: Any, sample_dims: Dims) -> list[Variable]:
    """Return an array, or each variable of a Dataset that has the samples. Static fields have none."""
    if not is_dataset(x):
        view = View.of(x)
        rows, columns = view.split(sample_dims, default=1)
        labels = replace(view.labels, table={**view.labels.table, **view.labels.table_along(columns)})
        return [Variable(View(view.array, labels), rows, columns)]
    arrays = [x[name] for name in data_names(x)]
    if not arrays:
        raise ValueError(f"the Dataset has no variable of numbers that is data, among {list(x.data_vars)}")
    fullest = View.of(max(arrays, key=lambda array: (_starts_with_time(array), array.ndim)))
    given = [0] if sample_dims is None else listed(sample_dims)
    assert fullest.labels.dims
    dims = [
        dim if dim in x.dims else fullest.labels.dims[fullest.labels.axis(dim, fullest.ndim)] for dim in given
    ]
    if len(set(dims)) < len(dims):
        raise ValueError(f"sample_dims={sample_dims!r} names an axis twice")

    found = []
    for array in arrays:
        if set(dims) <= set(array.dims):
            rows = tuple(map(array.dims.index, dims))
            found.append(Variable(View.of(array), rows, other_axes(rows, array.ndim)))
        elif set(dims) & set(array.dims):
            raise ValueError(
                f"the variable {array.name!r} has the dimensions {array.dims}, so only some of the sample "
                f"dimensions {tuple(dims)}; leave it out, or broadcast it"
            )
    if not found:
        raise ValueError(f"no variable has the sample dimensions {tuple(dims)}; check sample_dims")
    if sample_dims is None:
        warn_of_time(fullest.labels, fullest.array.shape, (0,))
    return found


def _starts_with_time(array: Any) -> bool:
    first = array[array.dims[0]]
    return str(first.name).lower() == "time" or first.attrs.get("axis") == "T" or first.dtype.kind == "M"


def as_dataset(arrays: Iterable[Any]) -> Any:
    import xarray as xr  # workers import this package too, and have no use for xarray

    return xr.Dataset({array.name: array for array in arrays})
