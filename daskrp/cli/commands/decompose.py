"""`daskrp svd`, `pca`, `tucker` and `merge`, which decompose data or saved sketches."""

from collections.abc import Callable
from typing import Any

import click

import daskrp as rp
from daskrp._core.arrays import pick
from daskrp.cli import modes, options, summaries
from daskrp.cli.run import Run, command
from daskrp.cli.terminal import Summary
from daskrp.labels.regressors.design import SEASONS
from daskrp.labels.variables import variables_of
from daskrp.methods.merge import merge_saved
from daskrp.readers.inputs import as_dataset


def _seasonal(context: click.Context, option: click.Parameter, text: str | None) -> str | int | None:
    if text is None or text in SEASONS:
        return text
    if not text.isdecimal():
        raise click.BadParameter(f"expected {', '.join(SEASONS)} or a number of harmonics, not {text!r}")
    return int(text)


@command
@options.rank(help="How many singular values to find or, with --tol, the most to use.")
@options.tol
@options.variable
@options.sample_dims
@options.missing
@options.passes
@options.computing
def svd(run: Run, rank: int | None, tol: float | None) -> Summary:
    """Find the leading singular values and vectors.

    The data is not centred; pca does that. The output has u, s and vt.
    INPUT is data files, or saved sketches to finish.

    \b
    Examples:
      daskrp svd air.nc --rank 10 -o svd.nc
      daskrp svd 'run/*.nc' --var tas --tol 0.01 -o svd.zarr
    """
    if run.inputs.are_sketches():
        return _finish(run, "svd", rank)
    if rank is None and tol is None:
        raise click.UsageError("Give --rank, --tol or both")
    return _decompose(run, rp.svd, run.array())


@command
@options.rank(help="How many modes to find or, with --variance, the most to use.")
@click.option(
    "--variance",
    type=float,
    metavar="SHARE",
    help="Use the fewest modes that hold this share of the variance, as in 0.9.",
)
@options.variable
@options.sample_dims
@click.option(
    "--seasonal",
    metavar=f"{'|'.join(SEASONS)}|N",
    callback=_seasonal,
    help="Remove each cell's mean for every such group of dates, or N annual harmonics.",
)
@click.option("--detrend", is_flag=True, default=None, help="Remove a straight line in time from each cell.")
@click.option(
    "--detrend-degree",
    type=click.IntRange(1),
    metavar="N",
    help="Remove a polynomial of this degree instead.",
)
@modes.covariate_options
@click.option(
    "--weights",
    metavar="coslat|NAME",
    help="Multiply the anomalies by the square root of the cosine of latitude, or by a variable of the "
    "input as it is (for areas, store their square roots). Sketches take only coslat.",
)
@click.option("--standardize", is_flag=True, help="Divide each cell by its standard deviation.")
@click.option(
    "--missing",
    type=click.Choice(["mask", "drop", "mean", "fit"]),
    default="mask",
    show_default=True,
    help="mask leaves out the cells missing in every sample, and refuses other gaps; drop "
    "leaves out each cell with any gap; mean fills gaps with the cell's mean; fit estimates the modes "
    "from the values that are there, as DINEOF does, in up to 12 reads.",
)
@modes.filled
@modes.regression
@modes.correlation
@modes.plot
@options.passes
@options.computing
def pca(
    run: Run, rank: int | None, variance: float | None, weights: str | None, passes: int | None
) -> Summary:
    """Find principal components, also known as EOFs.

    The seasonal cycle, the trend and the covariates are fitted together, in the same reads. Maps and
    --plot take one read more, and so does --filled; those count towards --passes. Give --var several
    times for a joint analysis. INPUT is data files, or saved sketches to finish.

    \b
    Examples:
      daskrp pca 'sst/*.nc' --select lat=-30:30 --seasonal month --detrend --weights coslat \\
          -r 10 -o eofs.nc --plot eofs.png
      daskrp pca sst.nc --seasonal 3 --covariates-from co2.csv -r 5 --regression maps.nc
      daskrp pca cloudy.nc -r 10 --missing fit --filled filled.nc
      daskrp pca 'era/*.nc' --var u --var v --standardize --variance 0.9 -o eofs.nc
    """
    if run.inputs.are_sketches():
        run.refuse("filled", why="to a saved sketch")
        run.refuse("regression", "correlation", why="to a saved sketch; give its PCA and the data to regress")
        run.further_outputs(modes.FILES)
        return _finish(run, "pca", rank, weights)
    if rank is None and variance is None:
        raise click.UsageError("Give --rank, --variance or both")
    if run.options["missing"] != "fit":
        run.refuse("filled", why="without --missing fit")
    run.further_outputs(modes.FILES)
    further = sum(modes.further_passes(run).values())
    if passes is not None and 0 < passes <= further:
        what = (
            "--filled takes a read of its own"
            if "filled" in run.files
            else "Maps and --plot take a read of their own"
        )
        raise click.UsageError(f"{what}; give --passes {further + 1} or more")
    stored = None if weights == "coslat" else weights
    first, *others = (arrays := modes.arrays(run, *filter(None, [stored]))).values()
    x = as_dataset(arrays, run.options["sample_dims"]) if others else first
    view, rows, _ = variables_of(x, run.options["sample_dims"])[0]
    dims = pick(view.labels.dims or (), rows)
    modes.check_drawable(run, arrays, dims)
    return _decompose(
        run,
        rp.pca,
        x,
        weights=run.inputs.weights(stored) if stored else weights,
        detrend=run.options["detrend_degree"] or bool(run.options["detrend"]),
        covariates=modes.covariates_of(run, first, dims),
        passes=passes and passes - further,
    )


@command
@options.ranks(
    help="The core's shape: 8 for every axis, 10,8,8 in order, or time=10,lat=8 with the rest whole."
)
@options.tol
@options.variable
@options.passes
@options.computing
def tucker(run: Run, ranks: Any, tol: float | None) -> Summary:
    """Compress an array to a small core and a factor for each axis.

    With --tol, --ranks are the most to use. INPUT is data files, or saved sketches to finish.

    \b
    Examples:
      daskrp tucker air.nc --ranks 10,8,8 -o tucker.nc
      daskrp tucker fields.h5 --var run/density --tol 0.001 -o tucker.zarr
    """
    if run.inputs.are_sketches():
        return _finish(run, "tucker", ranks)
    if ranks is None and tol is None:
        raise click.UsageError("Give --ranks, --tol or both")
    return _decompose(run, rp.tucker, run.array())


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
@click.option("--weights", type=click.Choice(["coslat"]), help="Of the pca, as for that command.")
@options.overlap
def merge(run: Run, to: str, rank: int | None, ranks: Any, weights: str | None) -> Summary:
    """Add up saved sketches or stores.

    They must have been made with the same ranks, shape and seed.

    \b
    Examples:
      daskrp merge 'parts/*.nc' -o all.nc
      daskrp merge 'parts/*.nc' --to pca --rank 5 -o eofs.nc
    """
    unfit = {"sketch": ("rank", "ranks"), "tucker": ("rank",)}.get(to, ("ranks",))
    run.refuse(*unfit, *["weights"] * (to != "pca"), why=f"with --to {to}")
    if to != "sketch":
        return _finish(run, to, ranks if to == "tucker" else rank, weights)
    run.needs_output()
    sketch, coverage = merge_saved(run.inputs.files, run.options["overlap"])
    if not run.planning:
        run.save(sketch, **coverage.attrs)
    return summaries.of_sketch(sketch)


def _decompose(run: Run, function: Callable[..., Any], x: Any, **instead: Any) -> Summary:
    """Plan `function` on x with the run's settings, or call it and save its result."""
    arguments = run.arguments(function, **instead)
    if run.planning:
        return {"plan": rp.plan(function, x, **arguments)} | modes.further_passes(run)
    result = function(x, **arguments)
    run.save(result)
    return summaries.of_result(result) | modes.write_files(run, run.files, result, x)


def _finish(run: Run, method: str, rank: Any, weights: str | None = None) -> Summary:
    """Merge the inputs, which are saved sketches, and get the result `method` from their sum."""
    run.refuse(
        *run.settings.keys() - {"rank", "ranks", "to", "overlap", "weights"},
        why="to a saved sketch, whose data is not read again",
    )
    if weights not in (None, "coslat"):
        raise click.UsageError(
            f"A sketch does not keep the variable {weights!r}; give --weights coslat, or in Python "
            "sketch.pca(weights=array)"
        )
    sketch, coverage = merge_saved(run.inputs.files, run.options.get("overlap", "warn"))
    if not hasattr(sketch, method):
        fitting = "tucker" if hasattr(sketch, "tucker") else "svd or pca"
        raise ValueError(f"the input is a {type(sketch).__name__}, which gives {fitting}, not {method}")
    coverage.warn_of_gaps(sketch)
    if run.planning:
        return {"plan": {"route": f"{method} of the merged sketch", "passes": 0}}
    result = sketch.pca(rank, weights=weights) if weights else getattr(sketch, method)(rank)
    run.save(result)
    return summaries.of_result(result) | modes.write_files(run, run.files, result, None)
