"""`daskrp pca`."""

import click
import xarray as xr

import daskrp as rp
from daskrp.cli import options, results, saved
from daskrp.cli.files.inputs import Inputs
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary
from daskrp.labels.marks import masked_series
from daskrp.labels.view import Dims, View


@command
@options.rank(help="How many modes to find or, with --variance, the most to use.")
@click.option(
    "--variance",
    type=float,
    metavar="SHARE",
    help="Use the fewest modes that hold this share of the variance, as in 0.9.",
)
@options.variable
@options.sample_dims
@click.option(
    "--weights",
    metavar="coslat|NAME",
    help="Multiply the anomalies by the square root of the cosine of latitude, or by a variable of the "
    "input as it is (for areas, store their square roots).",
)
@click.option("--standardize", is_flag=True, help="Divide each cell by its standard deviation.")
@click.option(
    "--missing",
    type=click.Choice(["mask", "drop", "mean"]),
    default="mask",
    show_default=True,
    help="mask leaves out the cells missing in every sample, and refuses other gaps; drop "
    "leaves out each cell with any gap; mean fills gaps with the cell's mean.",
)
@options.passes
@options.seed
@options.memory
@options.chunks
@options.scheduler
def pca(run: Run, rank: int | None, variance: float | None, weights: str | None) -> Summary:
    """Find principal components, also known as EOFs.

    Give --var several times for a joint analysis. INPUT is data files, or saved sketches to finish.

    \b
    Examples:
      daskrp pca sst.nc --rank 5 --weights coslat -o eofs.nc
      daskrp pca 'era/*.nc' --var u --var v --standardize --variance 0.9 -o eofs.nc
    """
    if saved.are_sketches(run.inputs.files):
        return results.finish(run, "pca", rank)
    if rank is None and variance is None:
        raise click.UsageError("Give --rank, --variance or both")
    stored = None if weights == "coslat" else weights
    first, *others = (arrays := run.arrays(besides=stored)).values()
    x = _together(arrays, run.options["sample_dims"]) if others else first
    return results.decompose(
        run, rp.pca, x, weights=_weights(run.inputs, stored, first) if stored else weights
    )


def _together(arrays: dict[str, xr.DataArray], sample_dims: Dims) -> xr.Dataset:
    """Return variables that have the same samples as one Dataset. Each may keep a grid of its own."""
    first = next(iter(arrays.values()))
    samples = [first.dims[axis] for axis in View.of(first).split(sample_dims, default=1)[0]]
    dataset = xr.Dataset()
    for path, x in arrays.items():
        name = path.replace("/", "_")
        clashing = [
            dim for dim in x.dims if dim in dataset.dims and not x[dim].variable.equals(dataset[dim].variable)
        ]
        if unshared := [dim for dim in samples if dim in clashing or dim not in x.dims]:
            raise ValueError(
                f"the variables {', '.join(arrays)} do not share their samples along {unshared[0]!r}"
            )
        for key, coordinate in x.coords.items():  # such as another two-dimensional latitude
            of_cells = coordinate.dims and not set(coordinate.dims) & set(samples)
            if of_cells and key in dataset.coords and not coordinate.variable.equals(dataset[key].variable):
                clashing += [key, *coordinate.dims]
        x = x.rename({key: f"{key}_{name}" for key in clashing}).rename(name)
        dataset = xr.merge([dataset, x], join="exact", compat="minimal")
    return dataset


def _weights(inputs: Inputs, name: str, x: xr.DataArray) -> xr.DataArray:
    path = inputs.find(name)
    file, *others = (file for file in inputs.files if path in file.variables)
    first, *rest = masked_series([each.variables[path] for each in (file, *others)], inputs.mask_invalid)
    weights: xr.DataArray = first.reset_coords(drop=True)
    for other, theirs in zip(others, rest, strict=True):
        if not weights.variable.equals(theirs.variable):
            raise ValueError(f"the weights {name!r} differ between {file.location} and {other.location}")
    if file.contents.arrays[path].dims is None:  # unnamed axes match from the last, as in NumPy
        return xr.DataArray(weights.values, dims=x.dims[-weights.ndim :])
    return weights
