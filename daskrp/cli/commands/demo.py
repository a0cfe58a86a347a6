"""`daskrp demo`: El Niño from real data, then each other method, on a local cluster."""

import io
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy.spatial.distance import pdist

import daskrp as rp
from daskrp._core.extras import MissingExtra, require
from daskrp.cluster.local import local_cluster

CREDIT = """\
Data: OSTIA sea surface temperatures and Unified Model output (scenario A1B), both from the Met Office,
in the package iris-sample-data. British Crown copyright, Open Government Licence."""

_ROW = "{:<25} {:<13} {:>6} {:>10} {:>12} {:>8}"
# Written into the picture, so that a later run knows the file as its own.
_SIGNATURE = "daskrp demo"


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    default="el-nino.png",
    show_default=True,
    help="Where to save the picture, as PNG.",
)
@click.option("--overwrite", is_flag=True, help="Replace the output even if this demo did not make it.")
def demo(output: Path, overwrite: bool) -> None:
    """Find El Niño in real sea temperatures.

    Runs pca on a local cluster and saves a picture of the leading modes, then tries project, svd and tucker.
    """
    try:
        folder = Path(require("iris_sample_data", "demo").path)
        for module in ("netCDF4", "cftime"):
            require(module, "demo")
        require("matplotlib", "demo").use("agg")  # no window is wanted
    except MissingExtra as error:
        raise click.ClickException(str(error)) from error
    _check(output, overwrite)

    with local_cluster(workers=2):
        click.echo(f"Running on a local cluster of two workers.\n{CREDIT}")
        _save(_find_el_nino(rp.open(folder / "ostia_monthly.nc", chunks={"longitude": 108})), output)
        click.echo(f"The maps and their time series are in {click.format_filename(output)}")
        chunks = {"time": 60, "latitude": 19, "longitude": 25}
        _compare_methods(rp.open(folder / "A1B_north_america.nc", chunks=chunks))


def _check(output: Path, overwrite: bool) -> None:
    from PIL import Image  # comes with matplotlib

    if output.suffix.lower() != ".png":
        raise click.ClickException(f"the output {output} must be a PNG; end its name in .png")
    if not output.parent.is_dir():
        raise click.ClickException(f"the output's directory {output.parent} does not exist; create it first")
    if overwrite or not output.exists():
        return
    with suppress(OSError), Image.open(output) as image:
        if image.info.get("Software") == _SIGNATURE:
            return
    raise click.ClickException(
        f"{output} exists, and this demo did not make it; give another --output, or --overwrite to replace it"
    )


def _find_el_nino(x: Any) -> Any:
    """Tell the story, and return its picture."""
    first, last = x["time"].dt.strftime("%B %Y").values[[0, -1]]
    click.echo(
        f"\n1. El Niño, in the temperature of the sea along the equator from {first} to {last}\n\n"
        f"{_sizes(x)}\n"
        "Remove each month's mean and a trend, and find the patterns that vary most. Land is left out.\n\n"
        '    x = rp.open("ostia_monthly.nc")\n'
        '    p = rp.pca(x, 3, seasonal="month", detrend=True, weights="coslat")\n'
        "    rp.plot.modes(p.regression(x), scores=p.scores)\n"
    )
    p = rp.pca(x, 3, seasonal="month", detrend=True, weights="coslat")
    maps = p.regression(x)

    shares = [f"{share:.1%}" for share in p.explained_variance_ratio.values]
    series = p.scores.sel(mode=0).to_series()
    click.echo(
        f"The three leading modes hold {shares[0]}, {shares[1]} and {shares[2]} of the variance.\n"
        "The first is El Niño, a warming of the Pacific from the date line to South America.\n"
        f"One standard deviation of it warms the sea by up to {float(maps[0].max()):.1f} {maps.units}.\n"
        f"It peaks in {series.idxmax():%B %Y}, and its cold opposite, La Niña, in {series.idxmin():%B %Y}."
    )
    return rp.plot.modes(maps, scores=p.scores)


def _save(figure: Any, output: Path) -> None:
    picture = io.BytesIO()  # drawn first, so that a failure leaves no half of a file
    figure.savefig(picture, format="png", dpi=100, metadata={"Software": _SIGNATURE})
    try:
        output.write_bytes(picture.getvalue())
    except OSError as error:
        raise click.ClickException(
            f"the output {output} cannot be written: {error.strerror}; give another --output"
        ) from error


def _compare_methods(x: Any) -> None:
    click.echo(f"\n2. The other methods, on 240 years of air temperature over North America\n\n{_sizes(x)}\n")
    rp.project(x, 1).compute()  # so that no timing includes the workers' imports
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
        result, seconds = _timed(call)
        results[text] = result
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


def _sizes(x: Any) -> str:
    sizes = ", ".join(f"{dim}: {n}" for dim, n in x.sizes.items())
    return f"x is {x.name} ({sizes}) in {x.data.npartitions} chunks."


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def _row(call: str, ranks: object, passes: int, error: str, compression: float, seconds: float) -> None:
    click.echo(_ROW.format(call, str(ranks), passes, error, f"{compression:.1f}x", f"{seconds:.2f} s"))
