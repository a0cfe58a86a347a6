"""`daskrp project`."""

import click

import daskrp as rp
from daskrp.cli import options, summaries
from daskrp.cli.options import Integers
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary
from daskrp.labels import View
from daskrp.maps import RandomMap, default_map, factors, toeplitz
from daskrp.maps.choice import MAPS, OPTIONS, options_of
from daskrp.readers.location import Location
from daskrp.writers.arrays import stream
from daskrp.writers.parquet import write_table

_NAMES = ("auto", *MAPS)


@command
@click.option(
    "-k",
    "--components",
    type=Integers("64 or, for a tensor train, 8,8"),
    metavar="N",
    callback=lambda context, option, k: k[0] if k and len(k) == 1 else k,
    help="How many numbers each sample becomes. A tensor train also takes one for each mode, as in 8,8.",
)
@click.option(
    "--map",
    "map",
    metavar="NAME|PATH",
    default="auto",
    show_default=True,
    help=f"The kind of random map ({', '.join(_NAMES)}), or a saved one. "
    "auto is fast, and keeps norms nearly as well as dense. "
    "sparse-sign is faster for sparse data, or for a large k.",
)
@click.option(
    "--entries",
    type=click.Choice(factors.KINDS),
    metavar="KIND",
    help=f"The random entries of a khatri-rao, dense or tensor-train map: {', '.join(factors.KINDS)}.",
)
@click.option(
    "--modes",
    type=Integers("28,28"),
    metavar="LENGTHS",
    help="How a khatri-rao or tensor-train map folds a sample, as in 28,28.",
)
@click.option(
    "--replicates", type=click.IntRange(1), metavar="N", help="How many maps a khatri-rao map averages."
)
@click.option(
    "--kind",
    type=click.Choice(toeplitz.KINDS),
    metavar="KIND",
    help=f"The matrix of a structured map: {', '.join(toeplitz.KINDS)}.",
)
@click.option(
    "--rank",
    type=click.IntRange(1),
    metavar="N",
    help="The rank of a tensor-train map, or of a structured one of the kind low-displacement.",
)
@click.option(
    "--nonzeros",
    type=click.IntRange(1),
    metavar="N",
    help="How many components a sparse-sign map adds each value to.",
)
@options.variable
@options.sample_dims
@options.missing
@options.seed
@options.chunks
@options.scheduler
def project(run: Run, map: str) -> Summary:
    """Shorten each sample by a random projection.

    Norms and distances are kept on average. The result is written as it is computed, so it may be
    larger than memory. Runs with the same options and grid use the same map, and can be compared.
    A saved map brings its own size and seed, and by default takes the last dimensions.
    An output named .parquet gets a column of vectors, beside the other columns of the input.

    \b
    Examples:
      daskrp project air.nc -k 64 -o projected.nc
      daskrp project images.npy -k 256 --map dense --seed 7 -o projected.zarr
      daskrp project images.npy -k 8,8 --map tensor-train --modes 28,28 -o y.zarr
      daskrp project embeddings.parquet --var embedding -k 128 -o small.parquet
      daskrp project air.nc --map saved-map.zarr -o projected.nc
    """
    run.needs_output()
    if map in _NAMES:
        _check_options(run, map)
        x = run.array()
        rows, columns = View.of(x).split(run.options["sample_dims"], default=min(1, x.ndim - 1))
        omega = _made(run, map, tuple(x.shape[axis] for axis in columns))
        y = rp.project(x, omega, **run.arguments(rp.project, sample_dims=rows))
    else:
        omega, x = _saved(run, Location.named(map)), run.array()
        y = rp.project(x, omega, **run.arguments(rp.project))

    summary: Summary = {"components": omega.k, "map": repr(omega), "seed": omega.seed}
    if run.planning or not run.output:
        return summary | {"plan": summaries.one_pass(x) | {"bytes_written": y.nbytes}}
    with run.output.staged() as target:
        attrs = run.attrs | {"map": repr(omega), "seed": y.attrs["seed"]}
        if run.output.suffixes:
            write_table(y, run.inputs.parquet_rows(y.dims[:-1]), target, attrs)
        else:
            stream(y, target, attrs)
    return summary


def _check_options(run: Run, name: str) -> None:
    """Refuse what the map called `name` lacks or cannot use."""
    if run.options["components"] is None:
        raise click.UsageError("Missing option '-k' / '--components'")
    if isinstance(run.options["components"], tuple) and name != "tensor-train":
        raise click.UsageError("-k takes one number for each mode only with --map tensor-train")
    for option in OPTIONS:
        if name not in (takers := [each for each in MAPS if option in options_of(each)]):
            run.refuse(option, why=f"to --map {name}; it needs --map {' or '.join(takers)}")
    if name == "structured" and run.options["kind"] != "low-displacement":
        run.refuse("rank", why="to this structured map; it needs --kind low-displacement")


def _made(run: Run, name: str, shape: tuple[int, ...]) -> RandomMap:
    make = default_map if name == "auto" else MAPS[name]
    return make(shape, run.options["components"], **run.arguments(make))


def _saved(run: Run, location: Location) -> RandomMap:
    if not location.exists():
        raise click.UsageError(
            f"--map takes {', '.join(_NAMES)} or the path of a saved map, and {location} does not exist"
        )
    run.refuse("components", "seed", *OPTIONS, why="to a saved map, which brings its own")
    if run.output:
        run.output.check_name([location])
    omega = rp.load(location.url)
    if not isinstance(omega, RandomMap):
        raise ValueError(f"{location} holds a {type(omega).__name__}, not a map; give --map a saved map")
    run.options |= {"map": str(location), "seed": omega.seed}  # as the output records them
    return omega
