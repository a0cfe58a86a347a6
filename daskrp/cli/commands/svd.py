"""`daskrp svd`."""

import click

import daskrp as rp
from daskrp.cli import options, results, saved
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary


@command
@options.rank(help="How many singular values to find or, with --tol, the most to use.")
@options.tol
@options.variable
@options.sample_dims
@options.missing
@options.passes
@options.seed
@options.memory
@options.chunks
@options.scheduler
def svd(run: Run, rank: int | None, tol: float | None) -> Summary:
    """Find the leading singular values and vectors.

    The data is not centred; pca does that. The output has u, s and vt.
    INPUT is data files, or saved sketches to finish.

    \b
    Examples:
      daskrp svd air.nc --rank 10 -o svd.nc
      daskrp svd 'run/*.nc' --var tas --tol 0.01 -o svd.zarr
    """
    if saved.are_sketches(run.inputs.files):
        return results.finish(run, "svd", rank)
    if rank is None and tol is None:
        raise click.UsageError("Give --rank, --tol or both")
    return results.decompose(run, rp.svd, run.array())
