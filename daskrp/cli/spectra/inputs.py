"""From the inputs and options of `daskrp spectrum` to the arguments of `spectral_density`."""

from collections.abc import Sequence
from typing import Any

import click

import daskrp as rp
from daskrp.cli import saved
from daskrp.cli.formats.table.columns import positions
from daskrp.cli.run import Run
from daskrp.cli.spectra import name_of
from daskrp.labels import View, clock, steps
from daskrp.results import PCAResult, SVDResult
from daskrp.spectral import SpectralResult, levels
from daskrp.spectral.grid import Grid


def series(run: Run, columns: Sequence[str], drop_columns: Sequence[str]) -> tuple[Any, int, Any]:
    """Return the lazy data, with its number of steps and its dtype."""
    x = run.array()
    labels, tables = View.of(x).labels, all(file.is_table for file in run.inputs.files)
    time = clock.time_axis(labels, x.ndim, run.options["sample_dims"])
    try:
        steps.refuse_uneven(labels, time)
    except ValueError as error:
        if not tables:
            raise
        remedy = (
            "Mend the table, give --date-format for dates such as 20240131 or, to count the rows as even "
            "steps, give the time column to --drop-columns"
        )
        raise ValueError(f"{str(error).partition('. ')[0]}. {remedy}") from error
    if (columns or drop_columns) and not tables:  # which have made the choice as they were read
        if x.ndim != 2:
            raise ValueError(f"columns can be chosen from an array of two axes, and this has {x.dims}")
        names = x.get_index(across := x.dims[1 - time])
        x = x.assign_coords({across: names}).isel({across: kept_channels(names, columns, drop_columns)})
    return x, x.shape[time], x.dtype


def saved_series(run: Run) -> tuple[Any, int, Any]:
    """Return the saved input, a sketch as its PCA, with the series' number of steps and its dtype."""
    run.refuse(
        "variables",
        "stack",
        "mask_invalid",
        "sample_dims",
        "chunks",
        why="to a saved input, whose data is not read again",
    )
    first, *others = files = run.inputs.files
    if saved.are_sketches(files):
        x, coverage = saved.merge(files)
        coverage.warn_of_gaps(x)
        x = x.pca() if isinstance(x, rp.MatrixSketch) else x
    elif others:
        raise ValueError(f"{next(file for file in files if file.kind).location} is a result; give it alone")
    else:
        x = rp.load(first.location.url)
    if isinstance(x, SpectralResult):
        return x, 0, None
    if not isinstance(x, SVDResult | PCAResult):
        raise ValueError(
            f"{first.location} is a {type(x).__name__}; give data, an SVD, a PCA or a sketch with --rank"
        )
    series = x.u if isinstance(x, SVDResult) else x.scores
    return x, series.size // x.rank, series.dtype


def frequencies_of(run: Run, length: int, dtype: Any) -> tuple[Any, int]:
    """Return the argument `frequencies` and how many it gives. Refuse bad settings before any read."""
    given = run.options
    if given["window"] is None:
        raise click.UsageError("Missing option '-w' / '--window'")
    grid = Grid.of(length, given["window"], given["fs"], dtype)
    wanted = given["band"] or given["frequencies"]
    count = len(grid.frequencies(wanted))
    levels.checked(given["threshold"], given["level"], grid.window, count)
    return wanted, count


def kept_channels(channels: Any, columns: Sequence[str], drop_columns: Sequence[str]) -> list[int]:
    names = [str(name_of(channel)) for channel in channels]
    dropped = set(positions(drop_columns, names, "--drop-columns"))
    if kept := [n for n in positions(columns, names, "--columns") or range(len(names)) if n not in dropped]:
        return kept
    raise ValueError("--drop-columns leaves no channel")
