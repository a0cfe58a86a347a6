"""GRIB, HDF4 and whatever else an installed backend of xarray opens."""

import operator
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr

from daskrp.readers.formats import netcdf4
from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Contents, Stored

# Each is switched off by name, as open_groups does not heed decode_cf=False.
_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "concat_characters")
_OWN = ("netcdf4", "h5netcdf", "scipy", "zarr", "store", "pydap")  # they go by names, and we by contents
_TEXT = (".csv", ".tsv", ".txt")
# The first bytes of a format, its name, the backend that reads it, and how to get that.
_KNOWN = {
    (b"GRIB",): ("GRIB", "cfgrib", "pip install cfgrib"),
    (b"\x0e\x03\x13\x01",): ("HDF4", None, "install conda-forge's netcdf4, which unlike PyPI's reads HDF4"),
    (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): ("TIFF", "rasterio", "pip install rioxarray"),
}


def read(location: Location, head: bytes) -> Contents | None:
    """Return the contents, or None if the file is nothing that a backend is known for."""
    format, engine, remedy = next((v for magic, v in _KNOWN.items() if head.startswith(magic)), (None,) * 3)
    if not format and location.name.lower().endswith(_TEXT):
        return None
    if not location.local:
        if format:
            raise BadFile(f"{location} is a {format} file, which is not read by URL; download it")
        return None
    if format == "HDF4":
        with suppress(OSError, ImportError):  # most builds of the library lack it
            return netcdf4.read(location, format)
    engines = {name: each for name, each in xr.backends.list_engines().items() if name not in _OWN}
    if engine not in engines:
        engine = next((name for name, each in engines.items() if each.guess_can_open(location.path)), None)
    if engine is None:
        if format:
            raise BadFile(f"{location} is a {format} file, and nothing that reads it is installed; {remedy}")
        return None
    if engine == "cfgrib":
        return _contents("GRIB", _grib(location))
    dataset = xr.open_dataset(location.path, engine=engine, cache=False, decode_cf=False)
    return _contents(format or engine, {"/": dataset})


def groups(location: Location, format: str, engine: str, **options: Any) -> Contents:
    """Return the contents of all the groups of a file."""
    source = location.path if location.local else location.open()
    options |= dict.fromkeys(_DECODERS, False)
    return _contents(format, xr.open_groups(source, engine=engine, cache=False, **options))


def _grib(location: Location) -> dict[str, xr.Dataset]:
    """Messages on different kinds of level make different groups. No index is written beside the file."""
    import cfgrib

    undated = {"decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # xarray's, to cfgrib
        found = cfgrib.open_datasets(location.path, {"indexpath": ""}, cache=False, **undated)
    if len(found) == 1:
        return {"/": found[0]}
    named: dict[str, xr.Dataset] = {}
    for number, dataset in enumerate(found):
        level = next(filter(None, (x.attrs.get("GRIB_typeOfLevel") for x in dataset.values())), "level")
        named[f"{level}_{number}" if level in named else level] = dataset
    return named


def _contents(format: str, datasets: Mapping[str, xr.Dataset]) -> Contents:
    arrays = {}
    for group, dataset in datasets.items():
        for name, variable in dataset.variables.items():
            attrs, preferred = dict(variable.attrs), variable.encoding.get("preferred_chunks")
            if name in dataset.data_vars and (own := [*dataset[name].coords]):
                attrs.setdefault("coordinates", own)
            chunks = tuple(preferred.get(dim, n) for dim, n in variable.sizes.items()) if preferred else None
            read, dims = partial(operator.getitem, variable), tuple(map(str, variable.dims))
            stored = Stored(read, variable.shape, variable.dtype, dims, attrs, chunks)
            arrays[f"{group}/{name}".lstrip("/")] = stored
    return Contents(format, next(iter(datasets.values())).attrs, arrays, list(datasets.values()))
