"""The maps of a PCA's modes, as a file for other programs and as a picture."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from daskrp._core.extras import require
from daskrp.readers.location import Location
from daskrp.writers.arrays import write_dataset
from daskrp.writers.pictures import write_figure

MOST_DRAWN = 10


def write_maps(maps: Any, attrs: Mapping[str, str], target: Location) -> None:
    """Write the regression or correlation maps of an array or a Dataset."""
    write_dataset((maps if isinstance(maps, xr.Dataset) else maps.to_dataset()).assign_attrs(attrs), target)


def draw_modes(shown: Any, scores: Any, target: Location) -> None:
    """Draw a result, or maps beside their `scores`."""
    from daskrp import plot  # which the other commands have no use for

    require("matplotlib", "plot").use("agg")  # pyplot would look for a screen
    figure = plot.modes(shown, MOST_DRAWN, scores=scores)
    require("matplotlib.pyplot", "plot").close(figure)
    write_figure(figure, target)
