"""`daskrp merge`."""

from typing import Any

import click

from daskrp.cli import options, results, saved
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary


@command
@click.option(
    "--to",
    type=click.Choice(["sketch", "svd", "pca", "tucker"]),
    default="sketch",
    show_default=True,
    help="What to write: the merged sketch, or a result from it.",
)
@options.rank(help="The rank of the svd or pca.  [default: the sketch's]")
@options.ranks(help="The ranks of the tucker, as in 10,8,8.  [default: the sketch's]")
@options.overlap
def merge(run: Run, to: str, rank: int | None, ranks: Any) -> Summary:
    """Add up saved sketches or stores.

    They must have been made with the same ranks, shape and seed.

    \b
    Examples:
      daskrp merge 'parts/*.nc' -o all.nc
      daskrp merge 'parts/*.nc' --to pca --rank 5 -o eofs.nc
    """
    unfit = {"sketch": ("rank", "ranks"), "tucker": ("rank",)}.get(to, ("ranks",))
    run.refuse(*unfit, why=f"with --to {to}")
    if to != "sketch":
        return results.finish(run, to, ranks if to == "tucker" else rank)
    run.needs_output()
    sketch, coverage = saved.merge(run.inputs.files, run.options["overlap"])
    if not run.planning:
        run.save(sketch, **coverage.attrs)
    return saved.describe(sketch)
