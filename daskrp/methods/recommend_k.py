"""How many components a map needs, measured on the user's own data.

The distortion at a k is a Monte Carlo estimate, over random maps and pairs of samples, with a margin of two
standard errors. It falls about as 1/√k, which gives the search its next k.
"""

import bisect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, as_matrix, double, pick
from daskrp._core.warn import warn
from daskrp.engine.distributed import computed
from daskrp.engine.read.values import Place, as_block, refuse_bad_values
from daskrp.engine.source import Source
from daskrp.labels.labels import Dims
from daskrp.labels.view import View
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.maps import RandomMap, default_map, derive_seed
from daskrp.maps.choice import MAPS, options_of
from daskrp.methods.project import project

Maker: TypeAlias = Callable[..., RandomMap]

_FAILURES = 20  # there are maps enough for this many to fail, at the probability asked for
_PAIRS = 16  # for each map
_MOST_PROBABLE = 0.999
_MOST_BYTES = 2**30
_LARGE_K = 512  # where a GEMM takes four times as long as a sparse sign map


def recommend_k(
    x: Any,
    distortion: float = 0.1,
    probability: float = 0.95,
    *,
    map: str | Maker | None = None,
    sample_dims: Dims = None,
    seed: int | None = 0,
    missing: str = "raise",
    **options: Any,
) -> int:
    """Return a k at which a kind of map keeps the distances between samples like those in x.

    The promise: take two unequal samples of x at random, and a map with a new seed. Then their distance
    (not its square) is kept within a factor of 1 ± `distortion`, with at least that `probability`.
    So on average that share of all the distances is kept.

    No formula is trusted: each k is tried with real maps. That takes some thousand small projections, and
    gives a k up to about half as large again as the least that would do.

    Parameters
    ----------
    x : NumPy, Dask, xarray or sparse array
        Two or more typical samples; some tens are plenty. They are read into memory, up to 1 GiB.
    distortion : float
        The relative error allowed in a distance, between 0 and 1.
    probability : float
        How often it must be met, up to 0.999.
    map : {"auto", "dense", "khatri-rao", "sparse-sign", "structured", "tensor-train"} or class, optional
        The kind of map. "auto" is the default, the one that an integer stands for in `project`. For sparse
        samples, or a k of several hundred, "sparse-sign" is many times as fast.
    sample_dims : name, number or a sequence of them, optional
        The axes that count samples. By default, the first.
    seed : int or None
        Fixes the trials. The advice holds for maps of any seed.
    missing : {"raise", "mask"}
        As in `project`.
    **options
        Arguments of the map, such as `entries`, `modes`, `rank` or `nonzeros`.

    Returns
    -------
    int
        The number of components.

    Warns
    -----
    UserWarning
        If `map` is left out, and a `SparseSignMap` would be much faster than the default.

    Raises
    ------
    ValueError
        If no k below the length of a sample is enough.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> smooth = np.arange(5)[:, None, None] * np.ones((12, 12))
    >>> rp.recommend_k(smooth, 0.3, 0.8, map="dense")
    14
    >>> rp.recommend_k(smooth, 0.3, 0.8, map="khatri-rao")
    37
    """
    if not 0 < checks.real("distortion", distortion) < 1:
        raise ValueError(f"distortion is a relative error and must lie between 0 and 1, not {distortion}")
    if not 0 < checks.real("probability", probability) <= _MOST_PROBABLE:
        raise ValueError(
            f"probability must be above 0 and at most {_MOST_PROBABLE}, not {probability}: it is measured "
            "by trials, and rarer failures would take too many"
        )
    make, seed, masks = _maker(map, options), checks.seed(seed), checks.masks(missing)
    view = View.of(x)
    rows, columns = view.split(sample_dims, default=min(1, view.ndim - 1))
    source = Source.of(view.array, view.labels.names)
    shape = pick(source.shape, columns)
    make(shape, 1, seed=seed)  # refuses bad options before the data is read
    samples = _read(source, rows, columns, masks)

    def measure(k: int) -> float:
        trials = range(max(100, round(_FAILURES / (1 - probability))))
        seeds = (derive_seed(seed, f"advice {trial}") for trial in trials)
        return _upper_bound(np.array([_errors(samples, make(shape, k, seed=s)) for s in seeds]), probability)

    k = _search(measure, distortion, math.prod(shape))
    if map is None and (k >= _LARGE_K or (is_sparse(samples) and len(default_map(shape, k, 0).modes) > 1)):
        case = "sparse samples" if is_sparse(samples) else "so large a k"
        warn(
            f"k={k} is for the map that an integer stands for, but for {case} a SparseSignMap is several "
            'times as fast, and as accurate as a dense map. Give map="sparse-sign" to find its k, or '
            'map="auto" to keep this one'
        )
    return k


def _maker(kind: str | Maker | None, options: dict[str, Any]) -> Maker:
    if kind in (None, "auto"):
        if options:
            raise TypeError(f"the default map has no options, but got {list(options)}; name one with map=")
        return default_map
    if isinstance(kind, RandomMap):
        raise TypeError(f"map is a kind of map, whose k is still open; give map={type(kind).__name__}")
    if callable(kind):
        return partial(kind, **options)
    known = options_of(checks.choice("map", kind, ("auto", *MAPS)))
    if unknown := sorted(options.keys() - known):
        raise TypeError(f"a {kind} map has the options {sorted(known)}, and not {unknown}")
    return partial(MAPS[kind], **options)


def _read(source: Source, rows: Axes, columns: Axes, masks: bool) -> Any:
    """Return the samples as the rows of a NumPy or CSR array, with zeros in masked cells."""
    if source.nbytes > _MOST_BYTES:
        raise ValueError(
            f"recommend_k holds its samples in memory, and these take {checks.byte_size(source.nbytes)}; "
            f"some tens are plenty, so give a part, such as x[::{-(-source.nbytes // _MOST_BYTES)}]"
        )
    if not source.sparse:
        pairs = 3 * _PAIRS * math.prod(pick(source.shape, columns)) * double(source.dtype).itemsize
        checks.fits_machine("a trial on samples this long", pairs, "give a part of each, or coarsen them")
    whole = computed(source.array[(slice(None),) * len(source.shape)])
    place = Place((0,) * len(source.shape), None, source.names)
    block = as_block(whole, source.shape, source.dtype, place, masks)
    refuse_bad_values(block, place, gaps=masks and not is_sparse(block))
    matrix = as_matrix(block, rows, columns)
    samples: Any = matrix if isinstance(matrix, np.ndarray) else matrix.matrix
    if masks and not is_sparse(samples):
        present = ~np.isnan(project(block, 1, sample_dims=rows, missing="mask")).ravel()
        samples = np.nan_to_num(samples[present], copy=False)
    if not any(abs(_differences(samples, [0], [i])).max() for i in range(1, samples.shape[0])):
        raise ValueError(
            f"an array of shape {source.shape} with the sample axes {rows} has no two unequal samples, and "
            "so no distance to keep; give more samples, or set sample_dims"
        )
    return samples


def _differences(samples: Any, first: Any, second: Any) -> Any:
    """Return differences of samples in double precision, each scaled so that its squares stay in range."""
    differences = samples[first].astype(double(samples.dtype)) - samples[second]
    sizes = abs(differences).max(axis=1)
    sizes = (sizes.toarray() if is_sparse(sizes) else sizes).reshape(-1, 1)
    scaled = differences / np.maximum(sizes, np.finfo(float).tiny)
    return scaled.tocsr() if is_sparse(scaled) else scaled


def _errors(samples: Any, omega: RandomMap) -> Array:
    """Return the relative errors in the distances of some random pairs, with NaN for equal samples."""
    random, lengths = np.random.default_rng(omega.seed), np.zeros(1)
    while not lengths.any():
        differences = _differences(samples, *random.integers(samples.shape[0], size=(2, _PAIRS)))
        lengths = np.sqrt((abs(differences) ** 2).sum(axis=1))
    block = to_sparse(differences) if is_sparse(differences) else differences
    projected = omega._apply(block.reshape(_PAIRS, *omega.shape), (0,) * len(omega.shape))
    errors: Array = abs(np.linalg.norm(projected, axis=1) / np.where(lengths, lengths, np.nan) - 1)
    return errors


def _upper_bound(errors: Array, probability: float) -> float:
    """Return the least distortion that the errors, one row for each map, meet with confidence."""
    pairs = np.isfinite(errors).sum(axis=1)

    def holds(distortion: float) -> bool:
        # The pairs under one map fail together on smooth data, so only maps count as independent.
        # One more map, which fails throughout, stands for those too rare to have been drawn.
        failed = np.append((errors > distortion).sum(axis=1) / pairs, 1)
        return bool(failed.mean() + 2 * failed.std() / math.sqrt(len(failed)) <= 1 - probability)

    candidates = np.sort(errors[np.isfinite(errors)])
    return float(candidates[bisect.bisect_left(candidates, True, key=holds)])


def _search(measure: Callable[[int], float], distortion: float, length: int) -> int:
    """Return a k below `length` whose measured distortion is just within the one asked for."""
    low, high, best = 1, length - 1, None
    guess, tried = min(32.0, length), ""
    # No map improves faster than 1/√k, so a guess far beyond the length need not be tried.
    while low <= high and (best or guess < 8 * length):
        k = min(max(math.ceil(guess), low), high)
        found = measure(k)
        if 0.93 * distortion <= found <= distortion:
            return k
        if found < distortion:
            best, high = k, k - 1 - k // 20
        else:
            low = max(k + 1, min(k + k // 10, length - 1))
            tried = f" (k={k} gives {found:.2g})"
        guess = k * (found / (0.96 * distortion)) ** 2
    if best is None:
        raise ValueError(
            f"no k below the length of a sample, {length}, keeps these distances within {distortion:g} that "
            f"often with this map{tried}. Allow more distortion or a lower probability, "
            "or use the default map, fewer modes, or a higher rank or more replicates"
        )
    return best
