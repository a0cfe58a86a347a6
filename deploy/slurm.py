"""A Dask cluster with TLS whose workers are SLURM jobs: python deploy/slurm.py --help."""

import shlex
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import certificates
import click
import dask
import psutil
import yaml
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security, Status

SETTINGS = Path(__file__).resolve().with_name("dask.yaml")


class Job(SLURMJob):
    """A job whose paths may hold spaces: dask-jobqueue puts them into the script unquoted."""

    def __init__(self, *arguments: Any, security: Security, **options: Any) -> None:
        names = ("tls_ca_file", "tls_worker_cert", "tls_worker_key")
        quoted = Security(**{name: shlex.quote(getattr(security, name)) for name in names})
        super().__init__(*arguments, security=quoted, python=shlex.quote(sys.executable), **options)

    async def start(self) -> None:
        try:
            await super().start()
        except BaseException:
            self.status = Status.failed  # or the cluster cannot close
            raise


def slurm_cluster(tls: Path, dashboard_port: int, **options: Any) -> SLURMCluster:
    """Start a scheduler in this process, with no jobs yet. The compute nodes must be able to read `tls`."""
    certificates.ensure(tls)
    dask.config.update(dask.config.config, yaml.safe_load(SETTINGS.read_text()))
    # Given keys in memory, as by security=True, dask-jobqueue would write them to the current directory.
    security = Security(
        tls_ca_file=str(tls / "ca.pem"),
        **{f"tls_{role}_cert": str(tls / f"{role}.pem") for role in certificates.ROLES},
        **{f"tls_{role}_key": str(tls / f"{role}.key") for role in certificates.ROLES},
    )
    site = dask.config.get("jobqueue.slurm")  # what the site or the user has set is kept
    return SLURMCluster(
        job_cls=Job,
        job_name="daskrp",
        security=security,
        job_script_prologue=[
            *site["job-script-prologue"],
            f"export DASK_CONFIG={shlex.quote(str(SETTINGS))}",
        ],
        # HTTP asks for no certificate, so it stays on the loopback interface of each node.
        scheduler_options={"dashboard_address": f"127.0.0.1:{dashboard_port}"},
        worker_extra_args=[*site["worker-extra-args"], "--dashboard-address=127.0.0.1:0", "--no-dashboard"],
        **options,
    )


@click.command(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.option(
    "--interface",
    type=click.Choice(sorted(psutil.net_if_addrs())),
    required=True,
    help="The network that this node shares with the compute nodes.",
)
@click.option("--jobs", type=click.IntRange(1), default=1, help="How many jobs to submit.")
@click.option("--cores", type=click.IntRange(1), default=8, help="For each job.")
@click.option("--memory", metavar="SIZE", default="32GB", help="For each job; its workers share it.")
@click.option("--walltime", metavar="TIME", default="01:00:00")
@click.option("--queue", metavar="PARTITION")
@click.option("--account", metavar="NAME")
@click.option(
    "--shared",
    type=click.Path(exists=True, file_okay=False, writable=True, resolve_path=True),
    default=Path.home(),
    help="A folder that all nodes see. The keys get a private folder in it.",
)
@click.option(
    "--dashboard-port", type=click.IntRange(0, 65535), default=8787, help="On this node's loopback."
)
@click.option("--dry-run", is_flag=True, help="Print the job script, and stop.")
def main(jobs: int, shared: str, dry_run: bool, **options: Any) -> None:
    """Run a scheduler here and its workers as SLURM jobs, until Ctrl-C cancels them."""
    if not (dry_run or shutil.which("sbatch")):
        raise click.ClickException("there is no sbatch here; run this on a login node, or give --dry-run")
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, signal.default_int_handler)
    try:
        with (
            suppress(KeyboardInterrupt),
            tempfile.TemporaryDirectory(prefix=".daskrp-", dir=shared) as folder,
            slurm_cluster(Path(folder), **options) as cluster,
        ):
            if dry_run:
                click.echo(cluster.job_script())
            else:
                serve(cluster, Path(folder), jobs)
    except (OSError, RuntimeError, ValueError) as error:
        raise click.ClickException(" ".join(str(error).split())) from error


def serve(cluster: SLURMCluster, tls: Path, jobs: int) -> None:
    async def submit() -> None:
        for _ in range(jobs):
            cluster.worker_spec.update(cluster.new_worker_spec())
        await cluster  # raises if sbatch refuses, where `scale` would only log it

    cluster.sync(submit)
    config = tls / "client.yaml"
    config.write_text(yaml.safe_dump(certificates.client_settings(tls, cluster.scheduler_address)))
    click.echo(f"scheduler  {cluster.scheduler_address}; jobs submitted: {jobs}")
    click.echo(f"dashboard  http://localhost:{cluster.scheduler_info['services']['dashboard']}/status")
    click.echo("\nAfter this line, Client() and the daskrp command use the cluster:\n")
    click.echo(f"    export DASK_CONFIG={shlex.quote(str(config))}\n")
    click.echo("Ctrl-C cancels the jobs and removes the keys.")
    while True:
        signal.pause()


if __name__ == "__main__":
    main()
