"""Finding the samples of a result in another field: their axes, and which sample is which."""

from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, Axes, other_axes, pick
from daskrp._core.warn import warn
from daskrp.labels import tables
from daskrp.labels.coordinates import first_difference, same_values
from daskrp.labels.labels import Dims, Labels, listed
from daskrp.labels.regressors.covariates import comparable, samples_of
from daskrp.labels.variables import Variable, is_dataset, variables_of
from daskrp.labels.view import View

_BY_POSITION = "or, to match by position, give a plain array"


class Matched(NamedTuple):
    """A variable, cut to the span of the samples that a result has too."""

    variable: Variable
    numbers: Array  # for each of its samples, the flat index of the result's, or -1


def on_samples(
    x: Any, sample_dims: Dims, labels: Labels, rows: Axes, ndim: int, present: Array
) -> list[Matched]:
    """Match each variable of x to the samples of a fitted array, and warn of those `present` that it lacks.

    That array had the `labels` and `ndim` axes, of which `rows` counted the samples.
    """
    variables = _variables(x, sample_dims, labels, rows, ndim)
    view, own, _ = variables[0]
    if len(own) != len(rows):
        raise ValueError(f"the scores have {len(rows)} sample axes, and sample_dims names {len(own)}")
    fitted = samples_of(labels, dict(zip(rows, present.shape, strict=True)), rows)
    found = samples_of(view.labels, view.array.shape, own)
    by_axis = [
        _positions(fitted, found, n, labels.dims is None, view.labels.dims is None) for n in range(len(rows))
    ]
    grid = np.meshgrid(*by_axis, indexing="ij")
    numbers = np.ravel_multi_index(grid, present.shape, mode="clip")
    shared = (np.min(grid, axis=0) >= 0) & present.ravel()[numbers]
    if (count := int(shared.sum())) < min(3, total := int(present.sum())):
        raise ValueError(
            f"the field has {count} of the {total} samples of the scores: it has {_ranges(found)}, and they "
            f"have {_ranges(fitted)}. Give it their labels, as with assign_coords, {_BY_POSITION}"
        )
    if count < total:
        warn(
            f"the field has only {count} of the {total} samples of the scores, and the result rests on "
            f"those: it has {_ranges(found)}, and they have {_ranges(fitted)}"
        )
    spans = [slice(int(at.min()), int(at.max()) + 1) for at in np.nonzero(shared)]
    numbers = np.where(shared, numbers, -1)[tuple(spans)]
    return [Matched(_cut(variable, spans), numbers) for variable in variables]


def _variables(x: Any, sample_dims: Dims, labels: Labels, rows: Axes, ndim: int) -> list[Variable]:
    """Return the variables of x. Without names, its sample axes are those of the fitted array, or first."""
    if sample_dims is None and labels.dims is not None and hasattr(x, "dims"):
        sample_dims = pick(labels.dims, rows)
        if not set(sample_dims) <= set(x.dims):
            raise ValueError(
                f"the field has the dimensions {tuple(x.dims)}, and the scores run along {sample_dims}; "
                "name its own in sample_dims, or broadcast it"
            )
    if is_dataset(x):
        return variables_of(x, range(len(rows)) if sample_dims is None else sample_dims)
    view = View.of(x)
    if sample_dims is None:
        sample_dims = rows if view.ndim == ndim and not tables.is_table(x) else range(len(rows))
    own = tuple(view.labels.axis(dim, view.ndim) for dim in listed(sample_dims))
    if len(set(own)) < len(own):
        raise ValueError(f"sample_dims={sample_dims!r} names an axis twice")
    return [Variable(view, own, other_axes(own, view.ndim))]


def _positions(fitted: Any, found: Any, axis: int, *plain: bool) -> Array:
    """Return where each sample `found` lies among those `fitted` along an axis, or -1.

    Either may be `plain`: an array, or a table, whose row numbers need not be meant as labels.
    """
    dim = found.dims[axis]
    mine, theirs = indexes = [
        tables.as_index(each.indexes[name]) if (name := each.dims[axis]) in each.indexes else None
        for each in (fitted, found)
    ]
    if mine is not None and theirs is not None and not same_values(mine, theirs):
        positions = _looked_up(mine, theirs, dim)
        numbered = any(
            table and tables.is_numbering(index) for table, index in zip(plain, indexes, strict=True)
        )
        if (positions >= 0).any() or not numbered:
            return positions
    elif (mine is None or theirs is None) and (other := first_difference(fitted.coords, found.coords, [dim])):
        raise ValueError(
            f"the coordinate {other!r} differs between the field and the scores; select the same samples"
        )
    if found.shape[axis] != fitted.shape[axis]:
        raise ValueError(
            f"the field has {found.shape[axis]} samples along {dim!r}, and the scores have "
            f"{fitted.shape[axis]}; select the same samples, label both, or check sample_dims"
        )
    return np.arange(found.shape[axis])


def _looked_up(mine: Any, theirs: Any, dim: Any) -> Array:
    mine, theirs = comparable(mine, theirs)
    if mine.dtype != theirs.dtype and mine.dtype.kind == theirs.dtype.kind == "f":
        mine, theirs = mine.astype("f4"), theirs.astype("f4")
    if getattr(mine, "calendar", None) != getattr(theirs, "calendar", None):
        return np.full(len(theirs), -1)  # cftime refuses to compare such dates
    if twice := [*mine[mine.duplicated()], *theirs[theirs.duplicated() & theirs.isin(mine)]]:
        raise ValueError(
            f"the samples cannot be matched, as {dim} = {twice[0]} comes twice; drop one {_BY_POSITION}"
        )
    positions: Array = mine.get_indexer(theirs)
    return positions


def _ranges(samples: Any) -> str:
    return " and ".join(
        f"{dim} from {index[0]} to {index[-1]}"
        + (f" ({index.calendar} calendar)" if hasattr(index, "calendar") else "")
        for dim, index in samples.indexes.items()
        if dim in samples.dims
    )


def _cut(variable: Variable, spans: list[slice]) -> Variable:
    view, rows, columns = variable
    box = dict(zip(rows, spans, strict=True))
    whole = (box.get(axis, slice(0, length)) for axis, length in enumerate(view.array.shape))
    return Variable(view.select(tuple(whole)), rows, columns)
