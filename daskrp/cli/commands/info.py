"""`daskrp info`."""

from collections import Counter
from contextlib import closing
from typing import Any

import click
import numpy as np

import daskrp as rp
from daskrp.cli import options, summaries
from daskrp.cli.messages import reporting
from daskrp.cli.table_options import Command, for_tables
from daskrp.cli.terminal import Summary, show_json, show_text
from daskrp.maps.base import RandomMap
from daskrp.readers.datafile import STORE, DataFile
from daskrp.readers.location import Location, expand
from daskrp.readers.times import with_dates
from daskrp.results.base import Result
from daskrp.spectral import SpectralResult
from daskrp.writers.output import recall


@for_tables
@click.command(cls=Command)
@options.inputs
@click.option("--json", is_flag=True, help="Print JSON, one line for each input.")
def info(inputs: tuple[str, ...], json: bool, **settings: Any) -> None:
    """Describe data files, or what daskrp has saved.

    For data: its variables, dimensions and chunks. For a result, sketch, map or store: what it is, the
    settings that made it, and its error or keys.

    \b
    Examples:
      daskrp info air.nc
      daskrp info eofs.nc --json
    """
    with reporting():
        summaries = [_describe(location, settings) for location in expand(inputs)]
    for i, summary in enumerate(summaries):
        if i and not json:
            click.echo()
        (show_json if json else show_text)(summary)


def _describe(location: Location, settings: dict[str, Any]) -> Summary:
    with closing(DataFile.open(location, **settings)) as file:
        summary: Summary = {"path": str(location), "format": file.contents.format}
        attrs = file.contents.attrs
        if file.kind:
            return summary | _saved(file) | recall(attrs)
        own = {"read_as" if file.is_table else "attributes": attrs}
        return summary | _data(file) | (recall(attrs) or own)  # how a command made it, if one did


def _saved(file: DataFile) -> Summary:
    thing = rp.load(file.location.url)
    if file.kind == STORE:
        keys = rp.SketchStore(file.location.url).keys()
        counts = Counter(key.rpartition("[")[0] or key for key in keys)
        return {"kind": STORE, "keys": keys, "parts_by_key": counts, "sketch": summaries.of_sketch(thing)}
    if file.is_sketch:
        return summaries.of_sketch(thing)
    kind = {"kind": type(thing).__name__}
    if isinstance(thing, SpectralResult):
        return kind | summaries.of_spectrum(thing)
    if isinstance(thing, RandomMap):
        return kind | {"map": repr(thing), "shape": thing.shape, "k": thing.k, "stored": thing.stored}
    if isinstance(thing, Result):
        return kind | summaries.of_result(thing)
    return kind | {"description": " ".join(repr(thing).split())}


def _data(file: DataFile) -> Summary:
    variables, coordinates = {}, {}
    for path in file.data:
        found = file.field(path)
        x, (coords,), stored = found.variable, with_dates([found.coords]), found.stored
        variables[path] = {
            "dims": dict(x.sizes),
            "dtype": x.dtype.name,
            "nbytes": x.nbytes,
            "chunks": stored.chunks and stored.grain,
            **({} if stored.density is None else {"density": stored.density}),
            **{name: x.attrs.get(name) for name in ("long_name", "units")},
        }
        for dim in (dim for dim in x.dims if dim in coords and x.sizes[dim]):
            ends = coords[dim].values[[0, -1]]
            first, last = np.datetime_as_string(ends, "auto") if ends.dtype.kind == "M" else ends
            coordinates[dim] = f"{first!s} to {last!s} {coords[dim].attrs.get('units', '')}".rstrip()
    others = [
        path
        for path in file.contents.arrays
        if path not in variables and path.rpartition("/")[2] not in coordinates
    ]
    return {"variables": variables, "coordinates": coordinates, "other_variables": others}
