"""A spectral density's edges, picture and matrices, as files for other programs."""

import csv
import numbers
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskrp._core.display import printable
from daskrp._core.extras import require
from daskrp.readers.location import Location
from daskrp.spectral import SpectralResult
from daskrp.writers.arrays import write_dataset
from daskrp.writers.pictures import write_figure

_PAIRS_DRAWN = 5


def name_of(channel: Any) -> str | int:
    """Return a channel's number, or its label as text. A cell of a grid has several labels."""
    if isinstance(channel, tuple):
        return " ".join(str(name_of(level)) for level in channel)
    if isinstance(channel, numbers.Integral):
        return int(channel)
    return channel.decode(errors="replace") if isinstance(channel, bytes) else str(channel)


def write_edges(edges: Any, target: Location) -> None:
    """Write CSV, or TSV if the name says so, in which no name is a formula or moves a terminal's cursor."""

    def cell(channel: Any) -> str | int:
        if isinstance(name := name_of(channel), int):
            return name
        formula = name.lstrip().startswith(tuple("=+-@＝＋－＠")) and not re.fullmatch(r"[-\d. ]+", name)
        return "'" * formula + printable(name)

    safe = edges.assign(**{end: list(map(cell, edges[end])) for end in ("source", "target")})
    delimiter = "\t" if target.name.lower().endswith(".tsv") else ","
    with target.fs.open(target.path, "wb") as file:
        # In quotes, a name is one cell also where a spreadsheet parts cells at semicolons.
        safe.to_csv(file, sep=delimiter, index=False, quoting=csv.QUOTE_NONNUMERIC, mode="wb")


def write_picture(result: SpectralResult, edges: Any, target: Location) -> None:
    """Draw the matrix and, if there are several frequencies, the strongest `edges` along them."""
    from daskrp import plot  # which the other commands have no use for

    pairs = list(zip(edges["source"], edges["target"], strict=True))[:_PAIRS_DRAWN]
    side = plot.network.side(result)
    widths = [side + 1, *[7.5] * bool(pairs and len(result.frequencies) > 1)]
    # Not through pyplot, which would look for a screen.
    figure = require("matplotlib.figure", "plot").Figure((sum(widths), side), layout="constrained")
    matrix, *lines = figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
    plot.coherence(result, ax=matrix.subplots())
    for panel in lines:
        plot.coherence(result, pairs=pairs, ax=panel.subplots())
    write_figure(figure, target)


def write_matrices(result: SpectralResult, psd: bool, attrs: Mapping[str, str], target: Location) -> None:
    """Write the density and the coherence as real arrays, which every netCDF or Zarr reader takes."""
    density = result.nearest_psd() if psd else result.density
    if not isinstance(density, xr.DataArray):  # from a decomposition of a plain array
        coords = {"frequency": result.frequencies, "channel": result.channels, "channel_2": result.channels}
        density = xr.DataArray(density, coords)
    if psd:
        power = np.einsum("fii->fi", density.values).real
        root = np.sqrt(np.where(power > 0, power, np.inf))
        coherence = np.minimum(abs(density.values) / root[:, :, None] / root[:, None, :], 1) ** 2
    else:
        coherence = np.asarray(result.coherence)
    variables = {
        "density_real": density.real.assign_attrs(long_name="real part of the spectral density"),
        "density_imag": density.imag.assign_attrs(long_name="imaginary part of the spectral density"),
        "coherence": (density.dims, coherence, {"long_name": "squared coherence"}),
    }
    write_dataset(xr.Dataset(variables, attrs=attrs), target)
