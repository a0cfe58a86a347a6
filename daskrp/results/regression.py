"""Regression and correlation maps: how any field on the same samples goes with each score."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from daskrp._core.arrays import Array, floating, pick
from daskrp.engine.lazy import hold
from daskrp.engine.source import Samples, Source
from daskrp.labels.samples import Matched
from daskrp.labels.variables import as_dataset
from daskrp.linalg.statistics.regression import Regressors
from daskrp.operators.modes.regression_maps import regression_maps
from daskrp.results.base import Layout

Kind = Literal["regression", "correlation"]


def maps_of(
    variables: list[Matched], dataset: bool, scores: Array, z: Regressors | None, coords: Mapping[str, Array]
) -> dict[Kind, Any]:
    """Return both kinds of map, from one pass over each variable. `coords` run along the modes."""
    scores = scores.reshape(-1, scores.shape[-1]).astype(complex if np.iscomplexobj(scores) else float)
    spread = np.nanstd(scores, axis=0, ddof=1)
    scores *= 1 / np.where(spread > 0, spread, 1)
    z = (
        Regressors(z.values.reshape(len(scores), -1), z.groups)
        if z
        else Regressors(np.zeros((len(scores), 1)), 1)
    )

    for (view, _, columns), _ in variables:
        view.labels.reserve("mode", columns)
    found: dict[Kind, list[Any]] = {"regression": [], "correlation": []}
    for (view, rows, columns), numbers in variables:
        source = Source.of(view.array, view.labels.names, gaps=True)
        beside = np.where(numbers[..., None] < 0, np.nan, scores[numbers])
        maps = regression_maps(Samples(source, rows, columns), z[numbers], beside, "regression")
        dtype = np.result_type(floating(source.dtype), np.complex64 if np.iscomplexobj(maps) else np.float32)
        layout = Layout.of(source, view.labels)
        labels, chunks = layout.labels, layout.chunks and ((maps.shape[-1],), *pick(layout.chunks, columns))
        attrs = (
            {"long_name": "change per standard deviation", **labels.units},
            {"long_name": "correlation", "units": "1"},
        )
        for kind, values, own in zip(found, np.moveaxis(maps, (-2, -1), (0, 1)), attrs, strict=True):
            name = labels.name if dataset else kind
            array = labels.attach(hold(values.astype(dtype), chunks), ("mode", *columns), name, **own)
            if labels.dims is not None:
                array = array.assign_coords({key: ("mode", each) for key, each in coords.items()})
            found[kind].append(array)
    return {kind: as_dataset(arrays) if dataset else arrays[0] for kind, arrays in found.items()}
