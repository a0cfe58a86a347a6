"""Seeing what a decomposition will do, before it does."""

import inspect
from collections.abc import Callable
from typing import Any

from daskrp.decompositions.pca import job as pca_job
from daskrp.decompositions.pca import pca
from daskrp.decompositions.svd import job as svd_job
from daskrp.decompositions.svd import svd
from daskrp.decompositions.tucker import job as tucker_job
from daskrp.decompositions.tucker import tucker
from daskrp.engine.plan import Plan

_JOBS: dict[Callable[..., Any], Any] = {svd: svd_job.Job, pca: pca_job.Job, tucker: tucker_job.Job}


def plan(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Plan:
    """Return the plan of ``function(*args, **kwargs)``: route, passes, bytes read and memory.

    No chunk is read, unless the chunk sizes are unknown. Bad arguments raise as they would in the call.

    Parameters
    ----------
    function : svd, pca or tucker
        The function itself.
    *args, **kwargs
        Its arguments.

    Returns
    -------
    Plan
        Print it, or read its attributes.

    Examples
    --------
    >>> import dask.array as da, daskrp as rp
    >>> x = da.zeros((10**7, 100), chunks=(10**5, 100), dtype="float32")
    >>> p = rp.plan(rp.svd, x, 10)
    >>> p.route, p.passes
    ('gram', 2)
    """
    if not callable(function) or function not in _JOBS:
        raise TypeError(
            f"plan takes svd, pca or tucker first, as in plan(svd, x, 10), not {type(function).__name__}"
        )
    call = inspect.signature(function).bind(*args, **kwargs)
    call.apply_defaults()
    planned: Plan = _JOBS[function].of(**call.arguments).plan()
    return planned
