"""`daskrp spectrum`."""

from collections.abc import Sequence
from typing import Any

import click

import daskrp as rp
from daskrp.cli import options, summaries
from daskrp.cli.options import Numbers, dimension
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Rows, Summary
from daskrp.labels import View, steps, times
from daskrp.methods.merge import merge_saved
from daskrp.methods.spectral_density import spectral_density
from daskrp.readers.table.columns import positions
from daskrp.results import PCAResult, SVDResult
from daskrp.spectral import SpectralResult, levels
from daskrp.spectral.grid import Grid
from daskrp.spectral.thresholds import RULES
from daskrp.writers import pictures
from daskrp.writers.output import Output
from daskrp.writers.spectra import name_of, write_edges, write_matrices, write_picture

_PRINTED = 10
_FILES = {"edges": (".csv", ".tsv"), "picture": pictures.SUFFIXES, "matrices": ()}


@command
@click.option(
    "-w",
    "--window",
    type=int,
    metavar="N",
    help="How many Fourier frequencies to average. More gives less noise, and less resolution.",
)
@click.option("--fs", type=float, metavar="HERTZ", help="The sampling rate.  [default: radians per step]")
@click.option(
    "--frequencies", type=Numbers("8,10,12"), metavar="LIST", help="As in 8,10,12.  [default: all there are]"
)
@click.option(
    "--band",
    type=Numbers("8,12", count=2),
    metavar="LOW,HIGH",
    help="Take the Fourier frequencies in this range.",
)
@click.option(
    "--threshold",
    type=click.Choice(list(RULES)),
    help="Keep only the pairs that stand out: by magnitude, by standard errors, or by coherence.",
)
@click.option("--level", type=float, metavar="X", help="Of the --threshold.  [default: chosen from the data]")
@click.option(
    "--top",
    type=click.IntRange(0),
    metavar="N",
    help=f"List only the N strongest edges.  [default: print {_PRINTED}, write all]",
)
@click.option("--edges", metavar="PATH", help="Write the edges as .csv or .tsv.")
@click.option(
    "--picture", "--plot", "picture", metavar="PATH", help="Draw the coherence as .png, .pdf or .svg."
)
@click.option("--matrices", metavar="PATH", help="Write the density and coherence in full, as .nc or .zarr.")
@click.option("--psd", is_flag=True, help="Make the --matrices the nearest positive semi-definite ones.")
@options.variable
@click.option(
    "--sample-dims",
    type=dimension,
    metavar="DIM",
    help="The time axis, by name or number.  [default: time, one with dates, or else the first]",
)
@options.computing
def spectrum(
    run: Run, top: int | None, psd: bool, columns: Sequence[str], drop_columns: Sequence[str]
) -> Summary:
    """Find which channels move together at each frequency.

    It estimates the spectral density matrix in one pass, and lists the edges: the pairs of channels, by
    their mean coherence. INPUT is data files, saved sketches, a saved SVD or PCA, or an earlier result.

    \b
    Examples:
      daskrp spectrum fmri.csv --window 15 --fs 0.5 --band 0.01,0.1 --threshold coherence
      daskrp spectrum eeg.zarr --window 201 --fs 250 --band 1,40 -o spectrum.nc
      daskrp spectrum spectrum.nc --band 8,12 --edges alpha.csv --picture alpha.png
    """
    if run.options["band"] and run.options["frequencies"]:
        raise click.UsageError("Give --band or --frequencies, not both")
    if psd and run.options["matrices"] is None:
        raise click.UsageError("--psd needs --matrices")
    files = run.further_outputs(_FILES)

    of_data = not any(file.kind for file in run.inputs.files)
    x, length, dtype = _series(run, columns, drop_columns) if of_data else _saved_series(run)
    if isinstance(x, SpectralResult):
        run.refuse("window", "fs", "threshold", "level", "seed", why="to a spectrum that is already made")
        result = x.sel(run.options["band"] or run.options["frequencies"])
    else:
        frequencies, count = _frequencies_of(run, length, dtype)
        if run.planning:
            plan = summaries.one_pass(x) if of_data else {"route": "from the factors", "passes": 0}
            return {"frequencies": count, "plan": plan}
        result = spectral_density(x, **run.arguments(spectral_density, frequencies=frequencies))
    if not of_data and (columns or drop_columns):
        kept = _kept_channels(result.channels, columns, drop_columns)
        result = result.sel(channels=result.channels[kept].tolist())
    if run.planning:
        return summaries.of_spectrum(result) | {"plan": {"route": "from the saved spectrum", "passes": 0}}
    run.save(result)
    return summaries.of_spectrum(result) | _report(run, result, files, top, psd)


def _report(
    run: Run, result: SpectralResult, files: dict[str, Output], top: int | None, psd: bool
) -> Summary:
    """Write the further files, and return the strongest edges."""
    printed = _PRINTED if top is None else top
    whole = top is None and bool(result.threshold or "edges" in files)
    if printed or files.keys() & {"edges", "picture"}:
        edges = result.edges(top=None if whole else max(printed, 1))[:top]
    writers = {
        "edges": lambda target: write_edges(edges, target),
        "picture": lambda target: write_picture(result, edges, target),
        "matrices": lambda target: write_matrices(result, psd, run.attrs, target),
    }
    for name, output in files.items():
        with output.staged() as target:
            writers[name](target)
    rows = edges[:printed].to_dict("records") if printed else []
    return {
        "edge_count": len(edges) if whole else None,
        "edges": Rows(row | {end: name_of(row[end]) for end in ("source", "target")} for row in rows),
        "files": [str(output.location) for output in files.values()],
    }


def _series(run: Run, columns: Sequence[str], drop_columns: Sequence[str]) -> tuple[Any, int, Any]:
    """Return the lazy data, with its number of steps and its dtype."""
    x = run.array()
    labels, tables = View.of(x).labels, all(file.is_table for file in run.inputs.files)
    time = times.time_axis(labels, x.ndim, run.options["sample_dims"])
    try:
        steps.refuse_uneven(labels, time)
    except ValueError as error:
        if not tables:
            raise
        advice = (
            "Mend the table, give --date-format for dates such as 20240131 or, to count the rows as even "
            "steps, give the time column to --drop-columns"
        )
        raise ValueError(f"{str(error).partition('. ')[0]}. {advice}") from error
    if (columns or drop_columns) and not tables:  # which have made the choice as they were read
        if x.ndim != 2:
            raise ValueError(f"columns can be chosen from an array of two axes, and this has {x.dims}")
        names = x.get_index(across := x.dims[1 - time])
        x = x.assign_coords({across: names}).isel({across: _kept_channels(names, columns, drop_columns)})
    return x, x.shape[time], x.dtype


def _saved_series(run: Run) -> tuple[Any, int, Any]:
    """Return the saved input, a sketch as its PCA, with the series' number of steps and its dtype."""
    for_data = "variables", "select", "stack", "mask_invalid", "sample_dims", "chunks"
    run.refuse(*for_data, why="to a saved input, whose data is not read again")
    first, *others = files = run.inputs.files
    if run.inputs.are_sketches():
        x, coverage = merge_saved(files)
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


def _frequencies_of(run: Run, length: int, dtype: Any) -> tuple[Any, int]:
    """Return the argument `frequencies` and how many it gives. Refuse bad settings before any read."""
    given = run.options
    if given["window"] is None:
        raise click.UsageError("Missing option '-w' / '--window'")
    grid = Grid.of(length, given["window"], given["fs"], dtype)
    wanted = given["band"] or given["frequencies"]
    count = len(grid.frequencies(wanted))
    levels.checked(given["threshold"], given["level"], grid.window, count)
    return wanted, count


def _kept_channels(channels: Any, columns: Sequence[str], drop_columns: Sequence[str]) -> list[int]:
    names = [str(name_of(channel)) for channel in channels]
    dropped = set(positions(drop_columns, names, "--drop-columns"))
    if kept := [n for n in positions(columns, names, "--columns") or range(len(names)) if n not in dropped]:
        return kept
    raise ValueError("--drop-columns leaves no channel")
