"""The `daskrp` command."""

from typing import Any

import click

from daskrp.cli.commands.apply import regress, transform
from daskrp.cli.commands.check import check
from daskrp.cli.commands.decompose import merge, pca, svd, tucker
from daskrp.cli.commands.demo import demo
from daskrp.cli.commands.info import info
from daskrp.cli.commands.project import project
from daskrp.cli.commands.sketch import sketch
from daskrp.cli.commands.spectrum import spectrum
from daskrp.cli.messages import usage_in_one_line


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order given, not that of the alphabet

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with usage_in_one_line():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with usage_in_one_line():
            return super().invoke(ctx)


@click.group(
    cls=_Group,
    commands=[info, project, svd, pca, transform, regress, tucker, spectrum, sketch, merge, check, demo],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="daskrp", prog_name="daskrp")
def main() -> None:
    """Random projections and low-rank decompositions of arrays larger than memory.

    Inputs are netCDF, Zarr, HDF5, Parquet, .h5ad, .npy, .npz, .mat, GRIB, CSV or TSV, by path or URL.
    Several files, or a quoted pattern, are joined in the order of their times.

    \b
    Examples:
      daskrp info sst.nc
      daskrp pca 'sst/*.nc' --seasonal month --detrend --weights coslat -r 5 -o eofs.nc
      daskrp pca --help
    """
