"""`daskrp sketch`."""

import warnings
from typing import Any

import click
import xarray as xr

import daskrp as rp
from daskrp._core.warn import warn
from daskrp.cli import options, summaries
from daskrp.cli.options import Integers, dimension
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary
from daskrp.labels import View
from daskrp.labels.times import TRANSPOSE
from daskrp.methods.merge import Coverage, Part


@command
@options.rank(help="Make a matrix sketch, for svd or pca up to this rank.")
@options.ranks(help="Make a Tucker sketch, for tucker up to these ranks, as in 10,8,8.")
@click.option(
    "--offset",
    type=Integers("120 or 120,0,0", least=0),
    metavar="INDEX",
    help="Where the input starts in the whole array: 120 on the first axis, or 120,0,0.  [default: 0]",
)
@click.option(
    "--shape",
    type=Integers("240,37,49 or none,37,49", also={"none": None}),
    metavar="LENGTHS",
    help="The whole array's first length, or all of them, as in 240,37,49. "
    "A first length of none grows.  [default: none with --offset or --key, else the input's]",
)
@click.option(
    "--key",
    metavar="NAME",
    help="Add to the store at --output under this name, making the store if need be. Running again resumes.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "linear", "rows"]),
    default="auto",
    show_default=True,
    help="Of a matrix sketch. rows is more accurate, but takes only whole samples, each once. "
    "auto is rows if the first axis grows.",
)
@click.option(
    "--sample-dims",
    metavar="DIM",
    type=dimension,
    help="The dimension that counts samples. It becomes the first axis.  [default: the first]",
)
@options.overlap
@options.variable
@options.missing
@options.computing
def sketch(run: Run, rank: int | None, ranks: Any, offset: Any, shape: Any, key: str | None) -> Summary:
    """Read data once into a small summary, to decompose later.

    The first axis counts samples. Jobs can each sketch a part, with the same options but their
    own --offset, into a file each or into one store. merge, svd, pca and tucker take both.

    \b
    Examples:
      daskrp sketch 2001.nc --rank 10 --offset 0 -o 2001.sketch.nc
      daskrp sketch 2002.nc --rank 10 --offset 365 -o 2002.sketch.nc
      daskrp pca '*.sketch.nc' -o eofs.nc
    \b
      daskrp sketch 2002.nc --ranks 10,8,8 --offset 365 --key 2002 -o store
      daskrp tucker store -o tucker.nc
    """
    run.needs_output()
    if (rank is None) == (ranks is None):
        raise click.UsageError("Give either --rank, for svd and pca, or --ranks, for tucker")
    if key is None:
        run.refuse("overlap", why="without --key; give it to merge")
    else:
        run.refuse("overwrite", why="with --key, as other jobs may be adding to the store")
        if not key or (run.output and run.output.location.is_named_netcdf):
            raise click.UsageError(
                "--key needs a name, and an --output that is a directory, not a netCDF file"
            )
    x = _samples_first(run.array(), run.options["sample_dims"], matrix=rank is not None)
    start = _per_axis("--offset", offset or (0,), (0,) * x.ndim)
    whole = _per_axis("--shape", shape or (None if offset or key else len(x),), x.shape)
    box = [[at, at + length] for at, length in zip(start, x.shape, strict=True)]
    if any(length is not None and stop > length for (_, stop), length in zip(box, whole, strict=True)):
        raise ValueError(
            f"the input has shape {x.shape}, so at the offset {start} it lies outside the --shape {whole}"
        )
    made = _empty(run, x, whole, rank, ranks)

    if run.planning or not run.output:
        return {
            "kind": type(made).__name__,
            "shape": whole,
            "offset": start,
            "plan": summaries.one_pass(x),
        }
    if key is not None:
        store = rp.SketchStore.create(run.output.location.url, made, exist_ok=True)
        return _add_to_store(store, x, start, key, run.options["overlap"])
    made.update(x, start)
    run.save(made, **Coverage([Part(box, "the input")]).attrs)
    return summaries.of_sketch(made) | {"offset": start}


def _samples_first(x: xr.DataArray, dim: Any, matrix: bool) -> xr.DataArray:
    if x.ndim < 2 or (dim is None and not matrix):
        return x
    (axis,), _ = View.of(x).split(dim, default=1)
    warnings.filterwarnings("ignore", f".*{TRANSPOSE}")  # `split` has said it, and named the option
    return x.transpose(x.dims[axis], ...)


def _add_to_store(
    store: rp.SketchStore, x: xr.DataArray, start: tuple[int, ...], key: str, overlap: str
) -> Summary:
    added, keys = store.sweep(x, offset=start, key=key, overlap=overlap), store.keys()
    if not added and overlap != "skip":
        warn(f"the store already has all of {key!r}, so the input was not read; other data needs a new --key")
    return {
        "kind": type(store).__name__,
        "offset": start,
        "parts_added": len(added),
        "parts_stored": len(keys),
    }


def _empty(run: Run, x: xr.DataArray, shape: tuple[Any, ...], rank: int | None, ranks: Any) -> Any:
    if rank is not None:
        return rp.MatrixSketch(**run.arguments(rp.MatrixSketch, shape=shape))
    run.refuse("method", "missing", why="to a Tucker sketch")
    if isinstance(ranks, dict):
        labels = View.of(x).labels
        given = {labels.axis(dim, x.ndim): rank for dim, rank in ranks.items()}
        ranks = [given.get(axis, length) for axis, length in enumerate(shape)]
        if ranks[0] is None:
            raise click.UsageError(f"--ranks must give a rank for {x.dims[0]!r}, which grows")
    return rp.TuckerSketch(**run.arguments(rp.TuckerSketch, shape=shape, ranks=ranks))


def _per_axis(option: str, given: tuple[Any, ...], default: tuple[int, ...]) -> tuple[Any, ...]:
    """Complete a value for the first axis alone."""
    if len(given) not in (1, len(default)):
        raise click.UsageError(
            f"{option} has {len(given)} numbers; give one, or one for each of the {len(default)} axes"
        )
    return (*given, *default[len(given) :])
