"""The `daskrp` command."""

import click

from daskrp.cli.demo import demo


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="daskrp", prog_name="daskrp")
def main() -> None:
    """Random projections and low-rank decompositions of arrays larger than memory."""


main.add_command(demo)
