"""`daskrp spectrum`."""

from collections.abc import Sequence

import click

from daskrp.cli import options, results, spectra
from daskrp.cli.output import Output
from daskrp.cli.parameters import Numbers, dimension
from daskrp.cli.run import Run, command
from daskrp.cli.spectra.files import outputs, write_edges, write_matrices, write_picture
from daskrp.cli.spectra.inputs import frequencies_of, kept_channels, saved_series, series
from daskrp.cli.terminal import Summary
from daskrp.spectral import SpectralResult, spectral_density
from daskrp.spectral.thresholds import RULES

_PRINTED = 10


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
@click.option("--picture", metavar="PATH", help="Draw the coherence as .png, .pdf or .svg.")
@click.option("--matrices", metavar="PATH", help="Write the density and coherence in full, as .nc or .zarr.")
@click.option("--psd", is_flag=True, help="Make the --matrices the nearest positive semi-definite ones.")
@options.variable
@click.option(
    "--sample-dims",
    type=dimension,
    metavar="DIM",
    help="The time axis, by name or number.  [default: time, one with dates, or else the first]",
)
@options.seed
@options.memory
@options.chunks
@options.scheduler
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
    files = outputs(run)

    of_data = not any(file.kind for file in run.inputs.files)
    x, length, dtype = series(run, columns, drop_columns) if of_data else saved_series(run)
    if isinstance(x, SpectralResult):
        run.refuse("window", "fs", "threshold", "level", "seed", why="to a spectrum that is already made")
        result = x.sel(run.options["band"] or run.options["frequencies"])
    else:
        frequencies, count = frequencies_of(run, length, dtype)
        if run.planning:
            plan = results.single_pass(x) if of_data else {"route": "from the factors", "passes": 0}
            return {"frequencies": count, "plan": plan}
        result = spectral_density(x, **run.arguments(spectral_density, frequencies=frequencies))
    if not of_data and (columns or drop_columns):
        result = result.sel(
            channels=result.channels[kept_channels(result.channels, columns, drop_columns)].tolist()
        )
    if run.planning:
        return spectra.describe(result) | {"plan": {"route": "from the saved spectrum", "passes": 0}}
    run.save(result)
    return spectra.describe(result) | _report(run, result, files, top, psd)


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
    return {
        "edge_count": len(edges) if whole else None,
        "edges": spectra.rows(edges[:printed]) if printed else [],
        "files": [str(output.location) for output in files.values()],
    }
