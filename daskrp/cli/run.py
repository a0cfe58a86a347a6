"""What every computing command does around its own few lines."""

import functools
import inspect
import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import click
import xarray as xr
from click.core import ParameterSource

from daskrp._core.extras import require
from daskrp.cli import options
from daskrp.cli.cluster import computing_on
from daskrp.cli.messages import reporting
from daskrp.cli.table_options import Command, for_tables
from daskrp.cli.terminal import Summary, show_json, show_text
from daskrp.engine.bar import progress_bar
from daskrp.readers.formats import parquet
from daskrp.readers.inputs import Inputs
from daskrp.readers.location import Location, expand
from daskrp.readers.table.text import Settings
from daskrp.writers.output import Output, provenance

# Options that say where and how to run, and have no effect on the numbers.
_SURROUNDINGS = (
    *("inputs", "output", "overwrite", "scheduler", "plan", "json", "quiet"),
    *("top", "edges", "picture", "matrices", "regression", "correlation", "filled"),
)
_READING = (
    "select",
    "stack",
    "chunks",
    "memory",
    "mask_invalid",
    *Settings._fields,
)  # those that `Inputs` takes


class Run:
    """One command's inputs, output and options, and its summary so far."""

    def __init__(self, command: str, given: dict[str, Any]) -> None:
        self.command, self.options, self.planning = command, given, bool(given["plan"])
        locations, self.output = expand(given["inputs"]), None
        if given["output"] is not None:
            place = Location.named(given["output"])
            as_table = command == "project" and place.name.lower().endswith(parquet.SUFFIXES)
            self.output = Output(place, given["overwrite"], parquet.SUFFIXES if as_table else ())
            self.output.check_name(locations)
            if given.get("key") is None and not self.planning:  # with a key, the output is a store to add to
                self.output.check()
        self.files: dict[str, Output] = {}  # the further outputs, by their options
        self.summary: Summary = {"command": command, "inputs": list(map(str, locations))}
        self.inputs = Inputs(locations, **{name: given[name] for name in _READING if name in given})

    def arrays(self, besides: Sequence[str] = ()) -> dict[str, xr.DataArray]:
        """Return the chosen variables by their paths. Those `besides` serve another purpose."""
        arrays = self.inputs.arrays(self.options["variables"], besides)
        dims = {dim: length for x in arrays.values() for dim, length in x.sizes.items()}
        self.summary |= {"variables": list(arrays), "dims": dims}
        return arrays

    def array(self) -> xr.DataArray:
        """Return the one chosen variable."""
        if len(set(self.options["variables"])) > 1:
            raise click.UsageError(
                f"{self.command} takes one --var; only pca and the commands that apply one take several"
            )
        (x,) = self.arrays().values()
        return x

    def further_outputs(self, suffixes: Mapping[str, tuple[str, ...]]) -> dict[str, Output]:
        """Return the files that these options name, having checked them as the output was."""
        self.files = {
            name: Output(Location.named(self.options[name]), self.options["overwrite"], allowed)
            for name, allowed in suffixes.items()
            if self.options.get(name) is not None
        }
        for a, b in itertools.permutations([*self.files.values(), *filter(None, [self.output])], 2):
            if a.location.holds(b.location):
                raise ValueError(
                    f"the output {b.location} is, or lies in, the output {a.location}; part them"
                )
        for output in self.files.values():
            output.check_name([file.location for file in self.inputs.files])
            if not self.planning:
                output.check()
        if "picture" in self.files:
            require("matplotlib", "plot")
        return self.files

    def needs_output(self) -> None:
        if self.output is None and not self.planning:
            raise click.UsageError("Missing option '-o' / '--output'")

    def refuse(self, *names: str, why: str) -> None:
        """Refuse the options `names` if they were typed, rather than ignore them."""
        context = click.get_current_context()
        for option in (option for option in context.command.params if option.name in names):
            if context.get_parameter_source(str(option.name)) is ParameterSource.COMMANDLINE:
                raise click.UsageError(f"{max(option.opts, key=len)} does not apply {why}")

    @property
    def settings(self) -> dict[str, Any]:
        """The options that have a value, and can change the numbers."""
        return {
            name: options.typed_selection(value) if name == "select" else value
            for name, value in self.options.items()
            if name not in _SURROUNDINGS and value not in (None, ())
        }

    def arguments(self, function: Callable[..., Any], **instead: Any) -> dict[str, Any]:
        """Return the settings that `function` takes: options are named like the arguments that they set."""
        takes = inspect.signature(function).parameters
        return {name: value for name, value in self.settings.items() if name in takes} | instead

    @property
    def attrs(self) -> dict[str, str]:
        """The global attributes that record how the output was made."""
        chosen = {"variables": self.summary["variables"]} if "variables" in self.summary else {}
        return provenance(self.command, self.summary["inputs"], self.settings | chosen)

    def save(self, thing: Any, **attrs: Any) -> None:
        """Write a result or a sketch to the output, if there is one."""
        if self.output:
            with self.output.staged() as target:
                thing.save(target.url, attrs=self.attrs | attrs)


def command(body: Callable[..., Summary]) -> click.Command:
    """Make a command of `body(run, ...)`, which gets the options that it names and returns its summary."""
    own = list(inspect.signature(body).parameters)[1:]

    @functools.wraps(body)
    def callback(**given: Any) -> None:
        start = time.perf_counter()
        # The inputs are closed before a signal ends the process, as they may hold temporary files.
        with reporting() as warnings, progress_bar(given["quiet"]), ExitStack() as stack:
            run = Run(body.__name__, given)
            stack.callback(run.inputs.close)
            if not any(file.is_table for file in run.inputs.files):
                run.refuse(*set(Settings._fields) - set(own), why="to an input that is not CSV or TSV")
            with computing_on(given.get("scheduler")):
                found = body(run, **{name: given[name] for name in own})
        summary = run.summary | found
        if not run.planning:
            summary["output"] = run.output and str(run.output.location)
            summary["seconds"] = round(time.perf_counter() - start, 2)
        if given["json"]:
            show_json(summary | {"warnings": warnings})
        elif run.planning or not given["quiet"]:
            show_text(summary | ({} if run.output or run.planning else {"output": "none; save with -o"}))

    made = click.command(cls=Command)(options.inputs(callback))
    for option in (options.output, options.overwrite, options.plan, options.json, options.quiet):
        option(made)
    return for_tables(made) if any(option.name == "variables" for option in made.params) else made
