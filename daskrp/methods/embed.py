"""Random features z(x) = f(Ωᵀx), for a pointwise f, whose inner products estimate a kernel.

The Gaussian kernel's are the random Fourier features of Rahimi and Recht, the angular one's are Charikar's,
and the arc-cosine kernels are those of Cho and Saul. The structured Ω is that of Choromanski and Fagan.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, floating
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.engine.source import Source
from daskrp.labels.labels import Dims
from daskrp.labels.view import View
from daskrp.maps import RandomMap, SparseSignMap
from daskrp.maps.choice import MapChoice, kernel_map
from daskrp.maps.structured import StructuredMap
from daskrp.maps.trains import NO_ARRAY, are_trains, is_train
from daskrp.operators.embedding import KERNELS, Embedding, Features

_NEARLY_GAUSSIAN = 200  # a spherical column of length n biases a kernel by at most 2/(n + 2)


def embed(
    x: Any,
    map_or_k: RandomMap | int,
    *,
    kernel: str | Callable[[Array], Any],
    gamma: float = 1.0,
    sample_dims: Dims = None,
    seed: int | None = 0,
    missing: str = "raise",
    packed: bool = False,
) -> Any:
    """Give each sample x features z(x), such that z(x)·z(x') estimates a kernel without bias.

    Parameters
    ----------
    x : NumPy, Dask, xarray or sparse array, or an h5py or Zarr array
        The samples, chunked in any way. A complex value counts as two real ones.
    map_or_k : map or int
        The map, or its number of components k. It must have Gaussian columns, as a `StructuredMap` and
        a `DenseMap` with Gaussian entries do; an integer stands for one of these.
    kernel : {"gaussian", "angular", "arccos0", "arccos1", "arccos2"} or function
        "gaussian" is exp(-gamma ‖x - x'‖²). "angular" is 1 - 2θ/π, for the angle θ between the samples.
        The others are the arc-cosine kernels of degree 0, 1 and 2. A pointwise function f of arrays gives
        the features f(y)/√k, where each y = w·x for a standard normal w. Its kernel is E f(w·x) f(w·x').
    gamma : float
        The inverse squared width of the Gaussian kernel. The others do not use it.
    sample_dims, seed, missing
        As in `project`.
    packed : bool
        For the angular kernel, return the k signs as bits, eight to a byte, for `hamming`.

    Returns
    -------
    array of shape (*samples, features)
        Real, of the same kind as x, and lazy if x is. The last axis is "component". It has k features,
        or for the Gaussian kernel k cosines and then k sines. If packed, it is "byte", of length ⌈k/8⌉.

    Warns
    -----
    AccuracyWarning
        If the map would bias the kernel.

    Examples
    --------
    >>> z = embed([[0.0, 0.0], [1.0, 0.0]], 10000, kernel="gaussian", gamma=0.7)
    >>> z.shape, round(float(z[0] @ z[1]), 1), round(math.exp(-0.7), 1)
    ((2, 20000), 0.5, 0.5)
    """
    if is_train(x, map_or_k, sample_dims) or are_trains(x, map_or_k, sample_dims):
        raise TypeError(NO_ARRAY)
    view, masks, choice = View.of(x), checks.masks(missing), MapChoice(map_or_k, seed, kernel_map)
    _check_kernel(kernel, gamma, packed)
    rows, columns = view.split(sample_dims, default=choice.sample_axes(view.ndim))
    axis = "byte" if packed else "component"
    view.labels.reserve(axis, rows)
    source = Source.of(view.array, view.labels.names, gaps=masks)
    omega = choice.map_for(source.shape, columns)
    if bias := _bias(omega, kernel, real=source.dtype.kind != "c"):
        warn(
            f"this {type(omega).__name__} biases the kernel, which needs Gaussian components: {bias}. "
            "Use a StructuredMap, a DenseMap with entries='gaussian', or an integer k",
            AccuracyWarning,
        )

    dtype = np.dtype(np.uint8) if packed else np.finfo(floating(source.dtype)).dtype
    z = Embedding(omega, Features(kernel, float(gamma), omega.k, dtype), rows, columns, masks).apply(source)
    attrs: dict[str, Any] = {"gamma": float(gamma)} if kernel == "gaussian" else {}
    attrs |= {"bits": omega.k, "map": _described(omega)} if packed else {}
    name = "custom" if callable(kernel) else kernel
    return view.labels.attach(z, (*rows, axis), view.labels.name, seed=omega.seed, kernel=name, **attrs)


def _check_kernel(kernel: Any, gamma: Any, packed: Any) -> None:
    if not 0 < checks.real("gamma", gamma) < math.inf:
        raise ValueError(f"gamma must be positive and finite, not {gamma}; try 1 / (a typical distance)²")
    checks.flag("packed", packed)
    if callable(kernel):
        _check_pointwise(kernel)
    else:
        checks.choice("kernel, if it is not a function,", kernel, KERNELS)
    if packed and kernel != "angular":
        raise ValueError("only signs can be packed as bits; use kernel='angular', or leave out packed=True")


def _check_pointwise(function: Callable[[Array], Any]) -> None:
    """Try the function now. If it mixed entries, the features would depend on the chunks."""
    rule = "a function given as kernel must take an array and act on each entry by itself, as numpy.tanh does"
    trial = np.array([[-1.5, 0.25, 2.0], [0.5, -0.75, 1.0]])
    try:
        with np.errstate(all="ignore"):
            whole, corner = np.asarray(function(trial.copy())), function(trial[:1, :2].copy())
    except (TypeError, ValueError) as error:
        raise TypeError(f"{rule}; this one raised: {error}") from error
    if whole.dtype.kind not in "biuf":
        raise TypeError(f"a function given as kernel must return real numbers, not {whole.dtype}")
    if whole.shape != trial.shape or not np.allclose(whole[:1, :2], corner, equal_nan=True):
        raise ValueError(rule)


def _bias(omega: RandomMap, kernel: Any, real: bool) -> str | None:
    """Say why the components of `omega` are too far from Gaussian for `kernel`, if they are."""
    if isinstance(omega, StructuredMap):
        return None
    entries = "sparse sign" if isinstance(omega, SparseSignMap) else getattr(omega, "entries", "unknown")
    modes = getattr(omega, "modes", (math.prod(omega.shape),))
    if len(modes) > 1:
        return f"a product of {len(modes)} random factors has heavier tails, above all on smooth samples"
    if entries == "spherical":
        # A uniform direction is enough for kernels that need no more than E‖w‖² = n of the length.
        # A sum of replicates has none, nor have the two columns side by side that complex values meet.
        uniform = real and getattr(omega, "replicates", 1) == 1
        scale_free = uniform and kernel in ("angular", "arccos0", "arccos1")
        return None if scale_free or modes[0] >= _NEARLY_GAUSSIAN else "short spherical columns lack tails"
    if entries != "gaussian":
        return f"{entries} entries give those only if no few values dominate a sample, or a difference of two"
    return None


def _described(omega: RandomMap) -> str:
    """Name a map but for its k and seed. It is the same for a sample and for its flattened copy."""
    options = "".join(f", {name}={value!r}" for name, value in omega._options().items())
    return f"{type(omega).__name__}({math.prod(omega.shape)}{options})"
