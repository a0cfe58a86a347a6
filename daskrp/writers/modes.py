"""The maps of a PCA's modes, as a file for other programs and as a picture; and the field that they fill."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from daskrp._core.arrays import floating
from daskrp._core.extras import require
from daskrp.readers.location import Location
from daskrp.writers.arrays import stream_dataset, write_dataset
from daskrp.writers.pictures import write_figure

MOST_DRAWN = 10
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def write_maps(maps: Any, attrs: Mapping[str, str], target: Location) -> None:
    """Write the regression or correlation maps of an array or a Dataset."""
    write_dataset((maps if isinstance(maps, xr.Dataset) else maps.to_dataset()).assign_attrs(attrs), target)


def write_filled(result: Any, x: Any, attrs: Mapping[str, str], target: Location) -> None:
    """Write the fitted array or Dataset with its gaps filled. The scores are known, so it is read once."""
    given, rebuilt = (
        each if isinstance(each, xr.Dataset) else each.to_dataset() for each in (x, result.reconstruct())
    )
    arrays = {}
    for name, values in rebuilt.data_vars.items():
        arrays[name] = given[name].fillna(values.variable).astype(floating(given[name].dtype))
        # A range may be in packed units, and fills may leave it; readers would mask by it.
        arrays[name].attrs = {key: each for key, each in given[name].attrs.items() if key not in _RANGES}
    stream_dataset(xr.Dataset(arrays), target, attrs, "fill")


def draw_modes(shown: Any, scores: Any, target: Location) -> None:
    """Draw a result, or maps beside their `scores`."""
    from daskrp import plot  # which the other commands have no use for

    require("matplotlib", "plot").use("agg")  # pyplot would look for a screen
    figure = plot.modes(shown, MOST_DRAWN, scores=scores)
    require("matplotlib.pyplot", "plot").close(figure)
    write_figure(figure, target)
