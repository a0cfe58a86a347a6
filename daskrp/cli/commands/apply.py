"""`daskrp transform` and `regress`, which apply a saved PCA to other data."""

from typing import Any

import click

import daskrp as rp
from daskrp.cli import modes, options, summaries
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary
from daskrp.labels import View
from daskrp.labels.variables import is_dataset
from daskrp.readers.inputs import merged
from daskrp.results.modes import Modes
from daskrp.writers.arrays import stream_dataset

_pca = click.option("--pca", metavar="PATH", required=True, help="What `daskrp pca` wrote.")


@command
@_pca
@click.option(
    "--anomalies",
    is_flag=True,
    help="The mean and the fit are already removed, as from a forecast of anomalies.",
)
@click.option(
    "--missing",
    type=click.Choice(["mask", "mean", "fit"]),
    help="Refuse gaps, count them as the mean, or fit the scores to the other cells.  [default: as the PCA]",
)
@modes.covariate_options
@options.variable
@options.chunks
@options.scheduler
def transform(run: Run, anomalies: bool, missing: str | None) -> Summary:
    """Find the scores of new data in a saved PCA.

    The data must be on the PCA's grid, so repeat any --select of cells. It loses the PCA's mean, and its
    seasonal cycle and trend at the new dates.

    \b
    Examples:
      daskrp transform sst-2024.nc --pca eofs.nc --select lat=-30:30 -o scores.nc
      daskrp transform forecast.nc --pca eofs.nc --anomalies -o scores.nc
    """
    run.needs_output()
    result = _saved(run)
    joint = is_dataset(result.mean)
    if joint and not run.options["variables"] and all(map(run.inputs.has, map(str, result.mean))):
        run.options["variables"] = tuple(map(str, result.mean))
    first, *others = (arrays := modes.arrays(run)).values()
    cells = result.mean.dims if joint or hasattr(result.mean, "dims") else first.dims[-result.mean.ndim :]
    dims = [dim for dim in first.dims if dim not in cells]
    x = merged(arrays, dims) if others or joint else first
    y = result.transform(x, anomalies, covariates=modes.covariates_of(run, first, dims), missing=missing)
    summary: Summary = {"rank": result.rank}
    if run.planning or not run.output:
        return summary | {"plan": summaries.one_pass(first) | {"bytes_read": _bytes(arrays)}}
    with run.output.staged() as target:
        stream_dataset(
            y.assign_attrs(long_name="principal components").to_dataset(), target, run.attrs, "transform"
        )
    return summary


@command
@_pca
@modes.correlation
@modes.plot
@options.variable
@click.option(
    "--sample-dims",
    metavar="DIMS",
    multiple=True,
    callback=options.dimensions,
    help="The dimensions that count samples.  [default: those of the PCA]",
)
@options.chunks
@options.scheduler
def regress(run: Run, sample_dims: Any) -> Summary:
    """Map how other data goes with the modes of a saved PCA.

    The data may be on any grid, and its samples are matched to the PCA's by their labels. It loses its own
    mean, and its own fit of the PCA's cycle, trend and covariates. The output has the regression maps, in
    the data's units per standard deviation of each score. Give --var for each variable.

    \b
    Examples:
      daskrp regress 'rain/*.nc' --pca eofs.nc -o rain-maps.nc --plot rain.png
      daskrp regress era.zarr --var u --var v --pca eofs.nc --correlation wind.nc
    """
    if not run.further_outputs(modes.FILES):
        run.needs_output()
    result = _saved(run)
    first, *others = (arrays := run.arrays()).values()
    if sample_dims is None and hasattr(result.scores, "dims"):
        dims = result.scores.dims[:-1]
    else:
        dims = [
            first.dims[View.of(first).labels.axis(dim, first.ndim)]
            for dim in sample_dims or range(result.scores.ndim - 1)
        ]
    modes.check_drawable(run, arrays, dims)
    if run.planning:
        return {"rank": result.rank, "plan": summaries.one_pass(first) | {"bytes_read": _bytes(arrays)}}
    files = ({"regression": run.output} if run.output else {}) | run.files
    x = merged(arrays, dims) if others else first
    return {"rank": result.rank} | modes.write_files(run, files, result, x, sample_dims)


def _saved(run: Run) -> Modes:
    result = rp.load((location := modes.other_input(run, "pca")).url)
    if not isinstance(result, Modes):
        raise ValueError(f"{location} holds a {type(result).__name__}; give --pca what `daskrp pca` wrote")
    return result


def _bytes(arrays: dict[str, Any]) -> int:
    return sum(x.nbytes for x in arrays.values())
