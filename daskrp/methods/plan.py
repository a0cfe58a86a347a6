"""Seeing what a decomposition will do, before it does."""

from collections.abc import Callable
from functools import partial
from typing import Any

from daskrp.engine.plan import Plan, dry_run
from daskrp.methods.lstsq import lstsq
from daskrp.methods.pca import pca
from daskrp.methods.svd import svd
from daskrp.methods.tucker import tucker


def plan(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Plan:
    """Return the plan of ``function(*args, **kwargs)``: route, passes, bytes read and memory.

    No chunk is read, unless the chunk sizes are unknown. Bad arguments raise as they would in the call.

    Parameters
    ----------
    function : svd, pca, tucker or lstsq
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
    if not any(function is method for method in (svd, pca, tucker, lstsq)):
        raise TypeError(
            f"plan takes svd, pca, tucker or lstsq first, as in plan(svd, x, 10), "
            f"not {type(function).__name__}"
        )
    return dry_run(partial(function, *args, **kwargs))
