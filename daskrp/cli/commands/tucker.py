"""`daskrp tucker`."""

from typing import Any

import click

import daskrp as rp
from daskrp.cli import options, results, saved
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary


@command
@options.ranks(
    help="The core's shape: 8 for every axis, 10,8,8 in order, or time=10,lat=8 with the rest whole."
)
@options.tol
@options.variable
@options.passes
@options.seed
@options.memory
@options.chunks
@options.scheduler
def tucker(run: Run, ranks: Any, tol: float | None) -> Summary:
    """Compress an array to a small core and a factor for each axis.

    With --tol, --ranks are the most to use. INPUT is data files, or saved sketches to finish.

    \b
    Examples:
      daskrp tucker air.nc --ranks 10,8,8 -o tucker.nc
      daskrp tucker fields.h5 --var run/density --tol 0.001 -o tucker.zarr
    """
    if saved.are_sketches(run.inputs.files):
        return results.finish(run, "tucker", ranks)
    if ranks is None and tol is None:
        raise click.UsageError("Give --ranks, --tol or both")
    return results.decompose(run, rp.tucker, run.array())
