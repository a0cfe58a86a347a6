"""`daskrp demo`: real data through each method, on a local cluster."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.spatial.distance import pdist

import daskrp as rp
from daskrp.cli.cluster import local_cluster
from daskrp.extras import MissingExtra, require

CREDIT = """\
Air temperature over North America, 1860-2099, from the Met Office Unified Model (scenario A1B).
Source: the package iris-sample-data. British Crown copyright, Open Government Licence."""

_ROW = "{:<25} {:<13} {:>6} {:>10} {:>12} {:>8}"


@click.command()
def demo() -> None:
    """Project and decompose 240 years of air temperature on a local cluster."""
    try:
        folder = Path(require("iris_sample_data", "demo").path)
        for module in ("netCDF4", "cftime"):
            require(module, "demo")
    except MissingExtra as error:
        raise click.ClickException(str(error)) from error
    import xarray as xr  # slow to import, and not needed for --help

    click.echo(CREDIT)
    with local_cluster(workers=2) as client, xr.open_dataset(folder / "A1B_north_america.nc") as dataset:
        x = dataset["air_temperature"].chunk(time=60, latitude=19, longitude=25)
        sizes = ", ".join(f"{dim}: {n}" for dim, n in x.sizes.items())
        click.echo(f"\n{x.name} ({sizes}), {x.data.npartitions} chunks, {len(client.nthreads())} workers\n")
        rp.project(x, 1).compute()  # so that no timing includes the workers' imports
        _show(x)


def _show(x: Any) -> None:
    click.echo(f"{rp.plan(rp.tucker, x, (10, 8, 8))}\n")
    click.echo(_ROW.format("call", "ranks", "passes", "error", "compression", "time"))

    projected, seconds = _timed(lambda: rp.project(x, 200).compute())
    before, after = pdist(x.values.reshape(len(x), -1)), pdist(projected.values)
    distortion = float(np.sqrt(np.mean((after / before - 1) ** 2)))
    _row("project(x, 200)", 200, 1, f"{distortion:.2e}", x.size / projected.size, seconds)

    calls: dict[str, Callable[[], Any]] = {
        "svd(x, 10)": lambda: rp.svd(x, 10),
        "svd(x, tol=0.002)": lambda: rp.svd(x, tol=0.002),
        "tucker(x, (10, 8, 8))": lambda: rp.tucker(x, (10, 8, 8)),
        "  with passes=1": lambda: rp.tucker(x, (10, 8, 8), passes=1),
        "tucker(x, tol=0.002)": lambda: rp.tucker(x, tol=0.002),
    }
    results = {}
    for text, call in calls.items():
        result, seconds = results[text], _ = _timed(call)
        ranks = result.rank if text.startswith("svd") else result.ranks
        error = f"{'~' if result.error_is_estimate else ''}{result.error:.2e}"
        _row(text, ranks, result.passes, error, result.compression, seconds)

    _, s, vt = results["svd(x, 10)"]
    click.echo(
        "\nErrors are relative: of the distances between years for project (root mean square), and of the\n"
        "whole array for the others. ~ marks an estimate from a one-pass sketch.\n\n"
        f"Leading singular values: {', '.join(f'{value:.2f}' for value in s.values[:3])} {s.attrs['units']}\n"
        f"Results keep their labels: vt has dimensions {vt.dims}."
    )


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _row(call: str, ranks: object, passes: int, error: str, compression: float, seconds: float) -> None:
    click.echo(_ROW.format(call, str(ranks), passes, error, f"{compression:.1f}x", f"{seconds:.2f} s"))
