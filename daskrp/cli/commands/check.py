"""`daskrp check`."""

import dataclasses

import click

import daskrp as rp
from daskrp._core.display import printable
from daskrp.cli import options
from daskrp.cli.cluster import connecting
from daskrp.cli.messages import reporting
from daskrp.cli.terminal import show_json


@click.command()
@options.address
@click.option("--timeout", metavar="SECONDS", help="To connect, and for the answers.  [default: 10, 30]")
@click.option("--json", is_flag=True, help="Print the report as JSON.")
def check(address: str | None, timeout: str | None, json: bool) -> None:
    """Check that a cluster can run daskrp.

    The scheduler must answer, and it and every worker must have this daskrp and make the same random maps.
    The report gives threads, memory and encryption. The exit status is 1 if there is a problem.

    ADDRESS is by default the scheduler-address in Dask's configuration.

    \b
    Examples:
      daskrp check tcp://localhost:8786
      daskrp check tls://host:8786 --tls-ca-file ca.pem --tls-cert client.pem --tls-key client.key
    """
    if address is None:
        raise click.UsageError("Missing argument 'ADDRESS'")
    with reporting(), connecting():
        report = rp.check(address, timeout=timeout)
    if json:
        totals = {"ok": report.ok, "threads": report.threads, "memory": report.memory}
        show_json(totals | dataclasses.asdict(report))
    elif report.encrypted is None:  # never reached
        raise click.ClickException(printable(report.problems[0]))
    else:
        click.echo(repr(report))
    click.get_current_context().exit(0 if report.ok else 1)
