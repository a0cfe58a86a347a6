"""`daskrp project`."""

import click

import daskrp as rp
from daskrp.cli import options, results
from daskrp.cli.run import Run, command
from daskrp.cli.streaming import stream
from daskrp.cli.terminal import Summary
from daskrp.data import View
from daskrp.maps import default_map
from daskrp.maps.factors import KINDS

_MAPS = {"khatri-rao": rp.KhatriRaoMap, "dense": rp.DenseMap}


@command
@click.option(
    "-k",
    "--components",
    type=click.IntRange(1),
    metavar="N",
    required=True,
    help="How many numbers each sample becomes.",
)
@click.option(
    "--map",
    "map",
    type=click.Choice(["auto", *_MAPS]),
    default="auto",
    show_default=True,
    help="The kind of random map. auto is fast, and keeps norms nearly as well as dense.",
)
@click.option(
    "--entries",
    type=click.Choice(KINDS),
    metavar="KIND",
    help=f"The random entries of a --map: {', '.join(KINDS)}.",
)
@options.variable
@options.sample_dims
@options.missing
@options.seed
@options.chunks
@options.scheduler
def project(run: Run, components: int, map: str, entries: str | None, seed: int) -> Summary:
    """Shorten each sample by a random projection.

    Norms and distances are kept on average. The result is written as it is computed, so it may be
    larger than memory. Runs with the same options and grid use the same map, and can be compared.

    \b
    Examples:
      daskrp project air.nc -k 64 -o projected.nc
      daskrp project images.npy -k 256 --map dense --seed 7 -o projected.zarr
    """
    run.needs_output()
    if entries and map == "auto":
        raise click.UsageError("--entries needs --map khatri-rao or --map dense")
    x = run.array()
    rows, columns = View.of(x).split(run.options["sample_dims"], default=min(1, x.ndim - 1))
    shape = tuple(x.shape[axis] for axis in columns)
    if map == "auto":
        omega = default_map(shape, components, seed)
    else:
        omega = _MAPS[map](shape, components, seed=seed, **({"entries": entries} if entries else {}))
    y = rp.project(x, omega, **run.arguments(rp.project, sample_dims=rows))

    summary: Summary = {"components": components, "map": repr(omega), "seed": seed}
    if run.planning or not run.output:
        return summary | {"plan": results.single_pass(x) | {"bytes_written": y.nbytes}}
    with run.output.staged() as target:
        stream(y, target, run.attrs | {"map": repr(omega), "seed": y.attrs["seed"]})
    return summary
