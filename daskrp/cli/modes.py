"""What the commands that make or apply a PCA share: their data and covariates, and the maps they write."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeVar

import click

from daskrp.cli import options
from daskrp.cli.run import Run
from daskrp.cli.terminal import Summary
from daskrp.labels import Labels
from daskrp.labels.regressors.covariates import samples_of
from daskrp.readers import covariates
from daskrp.readers.location import Location
from daskrp.writers import pictures
from daskrp.writers.modes import MOST_DRAWN, draw_modes, write_filled, write_maps
from daskrp.writers.output import Output

_Command = TypeVar("_Command", bound=Any)

FILES = {"regression": (), "correlation": (), "filled": (), "picture": pictures.SUFFIXES}

regression = click.option(
    "--regression",
    metavar="PATH",
    help="Write the regression maps, in the data's units per standard deviation of a score (.nc, .zarr).",
)
correlation = click.option("--correlation", metavar="PATH", help="Write the correlation maps (.nc, .zarr).")
filled = click.option(
    "--filled", metavar="PATH", help="With --missing fit, write the input with its gaps filled (.nc, .zarr)."
)
plot = click.option(
    "--plot",
    "--picture",
    "picture",
    metavar="PATH",
    help=f"Draw the regression maps of up to {MOST_DRAWN} modes beside their scores, as .png, .pdf or .svg.",
)


def covariate_options(command: _Command) -> _Command:
    """Add --covariates and --covariates-from."""
    names = click.option(
        "--covariates",
        metavar="NAMES",
        multiple=True,
        callback=lambda context, option, texts: tuple(options.split(texts)),
        help="Remove what these variables or coordinates explain, as in co2,batch. Text stands for groups.",
    )
    path = click.option(
        "--covariates-from",
        metavar="PATH",
        help="Take the --covariates from this table or file; by default all that it has.",
    )
    return names(path(command))


def arrays(run: Run, *besides: str) -> dict[str, Any]:
    """Return the chosen variables, or the only one that is neither a covariate nor among those `besides`."""
    names = () if run.options["covariates_from"] else run.options["covariates"]
    return run.arrays([*besides, *filter(run.inputs.has, names)])


def covariates_of(run: Run, x: Any, dims: Sequence[Hashable]) -> dict[Hashable, Any] | None:
    """Return the covariates that the options name, for the samples of x along `dims`."""
    names, samples = run.options["covariates"], samples_of(Labels.of(x), x.shape, x.get_axis_num(dims))
    if run.options["covariates_from"] is None:
        return covariates.of_input(run.inputs, names, x, samples) or None
    return covariates.of_file(other_input(run, "covariates_from"), names, samples)


def other_input(run: Run, option: str) -> Location:
    """Return the file that an option names, which no output may replace."""
    location = Location.named(run.options[option])
    for output in filter(None, [run.output, *run.files.values()]):
        output.check_name([location])
    run.options[option] = str(location)  # as the output records it, without a password
    return location


def check_drawable(run: Run, arrays: Mapping[str, Any], samples: Sequence[Hashable]) -> None:
    """Refuse --plot before any read, if the cells of a variable make no map."""
    for name, x in arrays.items() if "picture" in run.files else ():
        if len(dims := [dim for dim, n in x.sizes.items() if n > 1 and dim not in samples]) > 2:
            raise ValueError(
                f"--plot draws maps of two dimensions, and {name!r} has {dims}; choose a slice with "
                "--select, or write the maps to a file"
            )


def further_passes(run: Run) -> dict[str, int]:
    """Return the reads that the files beside the result take."""
    needed = {"passes_for_maps": run.files.keys() - {"filled"}, "passes_for_filling": "filled" in run.files}
    return {name: 1 for name, asked in needed.items() if asked}


def write_files(run: Run, files: Mapping[str, Output], result: Any, x: Any, dims: Any = None) -> Summary:
    """Write the maps of x and their picture, from one read, and x filled. Without x, draw the components."""
    if not files:
        return {}
    maps = None if x is None or files.keys() == {"filled"} else result._maps(x, dims)
    for name, output in files.items():
        with output.staged() as target:
            if name == "filled":
                write_filled(result, x, run.attrs, target)
            elif maps is None:
                draw_modes(result, None, target)
            elif name == "picture":
                draw_modes(maps["regression"], result.scores, target)
            else:
                write_maps(maps[name], run.attrs, target)
    return {"files": [str(output.location) for output in run.files.values()]}
