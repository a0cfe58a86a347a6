"""`open`: files as one lazy, labelled array."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import dask.config

from daskrp.engine.bar import progress_bar
from daskrp.storage.paths import Url

if TYPE_CHECKING:
    from daskrp.readers.inputs import Chunks


def open(
    source: Url | Iterable[Url],
    variable: str | Sequence[str] | None = None,
    *,
    select: Mapping[Any, Any] | None = None,
    stack: str | None = None,
    chunks: "Chunks | None" = None,
    mask_invalid: bool = False,
    **table: Any,
) -> Any:
    """Open a file, or a series of files, as one lazy array with its coordinates.

    It reads netCDF, Zarr, HDF5, Parquet, AnnData, NumPy's and MATLAB's files, CSV and TSV, and whatever an
    installed backend of xarray opens, such as GRIB. The contents tell the format. Packed values and times are
    decoded, and missing values become NaN. There is nothing to close.

    Parameters
    ----------
    source : path, URL, pattern, or a list of them
        Several files are joined in the order of their times, or else of their names.
    variable : str or list of str, optional
        A name, or "group/name". By default the only variable that is data.
    select : dict, optional
        The part to read, by coordinate: a value, a list, or a `slice` with both its ends, whichever way the
        axis runs. Longitudes run east from the first end, also across the date line. A date such as "1990-06"
        stands for its whole period. The keys "month", "season", "year", "day", "dayofyear" and "hour" choose
        among the dates. A dimension with no coordinate is selected by position, as in Python.
    stack : str, optional
        The dimension along which to join the files. Unless they have it, it is a new first axis.
    chunks : int, tuple or dict, optional
        Chunk lengths, with -1 for a whole axis. By default the file's own chunks, joined to about 32 MB.
    mask_invalid : bool
        Read as missing what is outside a variable's valid range, or was never written. By default that
        gives a warning.
    **table
        For CSV and TSV, the command's options under their names, as in ``drop_columns=["EOG"]``.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        A Dataset if `variable` is a list. The values are Dask arrays, which any worker that sees the files
        can read.

    Examples
    --------
    >>> import iris_sample_data, daskrp as rp
    >>> path = f"{iris_sample_data.path}/ostia_monthly.nc"
    >>> x = rp.open(path, select={"latitude": slice(-2, 2), "longitude": slice(170, -120), "season": "DJF"})
    >>> dict(x.sizes)
    {'time': 12, 'latitude': 7, 'longitude': 85}
    """
    from daskrp.readers.inputs import Inputs, merged  # here, as workers have no use for xarray
    from daskrp.readers.table.text import Settings
    from daskrp.readers.times import is_named_time

    single = variable is None or isinstance(variable, str)
    names = [] if variable is None else list(variable) if isinstance(variable, list | tuple) else [variable]
    if not all(isinstance(name, str) for name in names) or not (single or names):
        raise TypeError(f"variable must be a name or a list of names, not {variable!r}")
    settings = Settings.of(table)._asdict()
    with progress_bar(not dask.config.get("daskrp.progress", True)), ExitStack() as failing:
        inputs = Inputs(
            source, select=select, stack=stack, chunks=chunks, mask_invalid=mask_invalid, **settings
        )
        failing.callback(inputs.close)
        if table and not any(file.is_table for file in inputs.files):
            raise ValueError(f"{', '.join(table)} can only be given for CSV and TSV")
        arrays = inputs.arrays(list(map(str, names)))
        first = next(iter(arrays.values()))
        found = first if single else merged(arrays, [dim for dim in first.dims if is_named_time(dim)])
        failing.pop_all()
    return found
