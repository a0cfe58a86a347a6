"""From what the user gives to one matrix of samples and features. None of its values is read."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, first_true, inverse, name_index, pick
from daskrp.engine.read.joining import join
from daskrp.engine.read.zarr_arrays import checked
from daskrp.engine.source import Samples, Source
from daskrp.labels import Labels, View
from daskrp.labels.labels import Dims
from daskrp.labels.regressors.covariates import own_columns, samples_of
from daskrp.labels.regressors.design import Design
from daskrp.labels.variables import is_dataset, variables_of
from daskrp.labels.weights import by_variable, weights_of
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.tall import Tall
from daskrp.operators.preprocessing import Preprocessing


def as_samples(
    x: Any, sample_dims: Dims, missing: str, feature_axes: int | None = None
) -> tuple[Samples, Labels, Preprocessing | None]:
    """Return an array, its labels and any mask. Its rows are the first axis, or all but `feature_axes`."""
    masks, view = checks.masks(missing), View.of(x)
    rows, columns = view.split(sample_dims, default=max(1, view.ndim - (feature_axes or view.ndim)))
    view.labels.reserve("mode", rows + columns)
    samples = Samples(Source.of(view.array, view.labels.names, gaps=masks), rows, columns)
    return samples, view.labels, Preprocessing(rows, columns) if masks else None


class Joint:
    """An array, or the variables of a Dataset side by side along one axis of cells, as `samples`."""

    def __init__(self, x: Any, sample_dims: Dims) -> None:
        self._dataset, self._members, self._labels = is_dataset(x), list[Samples](), list[Labels]()
        for view, rows, columns in variables_of(x, sample_dims):
            view.labels.reserve("mode", rows + columns)
            self._members.append(Samples(Source.of(view.array, view.labels.names, gaps=True), rows, columns))
            self._labels.append(view.labels)
        self.samples, self.labels = self._members[0], self._labels[0]
        self._places: list[Array] = []  # of each variable's cells, if they have been joined
        source, rows, columns = self.samples
        # A mean can be subtracted from a sparse block without filling it only if the block is a matrix.
        if len(self._members) > 1 or not columns or (source.sparse and len(columns) > 1):
            array, self._places = join(self._members)
            dims = self.labels.dims
            self.labels = Labels(dims and (*pick(dims, rows), "cells of all variables"))
            source = Source(array, self.labels.names, gaps=True, locator=self._locate)
            self.samples = Samples(source, tuple(range(len(rows))), (len(rows),))

    def design(
        self, x: Any, seasonal: Any, detrend: Any, covariates: Any
    ) -> tuple[Design, Regressors] | None:
        """Return what is to be fitted beside the mean, if anything, from the user's arguments."""
        if seasonal is None and covariates is None and detrend in (0, None):
            return None
        source, rows, _ = self._members[0]
        samples = samples_of(self._labels[0], source.shape, rows)
        design, regressors = Design.of(samples, seasonal, detrend or 0, covariates, own_columns(samples, x))
        return (design, regressors) if str(design) else None

    def weights(self, given: Any) -> Array | None:
        """Return the weight of each cell, from the user's argument."""
        if given is None:
            return None
        if self._dataset:
            given = by_variable(given, [labels.name for labels in self._labels])
        given = (
            {name: checked(given[name]) for name in given} if isinstance(given, Mapping) else checked(given)
        )
        each = [
            weights_of(given, labels, member.source.shape, member.columns)
            for labels, member in zip(self._labels, self._members, strict=True)
        ]
        if not self._places:
            return each[0]
        joint = np.empty(self.samples.shape)
        for place, values in zip(self._places, each, strict=True):
            joint[place] = values
        return joint

    def split(self, fitted: Preprocessing, w: Tall) -> Iterator[tuple[Source, Labels, Preprocessing, Tall]]:
        """Yield each variable, with its own cells of the preprocessing and of a tall matrix."""
        if self._places:
            w, fitted = np.asarray(w), fitted[...]
        places: list[Any] = self._places or [...]
        for (source, rows, columns), labels, place in zip(self._members, self._labels, places, strict=True):
            own = fitted[place] if self._places else fitted
            yield source, labels, replace(own, rows=rows, columns=columns, regressors=None), w[place]

    def _locate(self, index: tuple[int, ...]) -> str:
        """Say where an entry of the joint array lies in the user's."""
        number = next(number for number, place in enumerate(self._places) if index[-1] in place)
        (_, rows, columns), labels = self._members[number], self._labels[number]
        own = pick(index[:-1] + first_true(self._places[number] == index[-1]), inverse(rows + columns))
        return name_index(own, labels.names) + (f" of {labels.name!r}" if self._dataset else "")
