"""What the estimators share: checking input without reading lazy arrays, seeds, and the choice of a map."""

import math
import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import validate_data

from daskrp import checks
from daskrp.data import View
from daskrp.embeddings import kernel_map
from daskrp.engine.source import Source
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.maps import RandomMap, default_map
from daskrp.maps.names import MAPS, options_of

IMPUTE = "Fill them first, as with SimpleImputer, or use daskrp.pca, which can leave them out"


def as_samples(estimator: Any, X: Any) -> Any:
    """Return real samples x features as an ndarray, a CSR matrix, or a Dask, Zarr or h5py array.

    Only arrays in memory are searched for NaN here; the others refuse it when they are read. The
    number of rows of a Dask array may stay unknown, until `Source.of` finds it.
    """
    if hasattr(type(X), "to_dask_array"):
        X = X.to_dask_array()
    if getattr(X, "chunks", None) is None or hasattr(type(X), "columns"):
        refuse_masked("X", X)
        if is_sparse(X) and X.ndim == 2:
            X = to_sparse(X).matrix if X.dtype.kind != "c" else X
        return check_array(X, accept_sparse="csr", estimator=estimator, input_name="X")
    X = View.of(X).array
    if X.ndim != 2:
        raise ValueError(
            f"expected a 2D array of samples x features, not one of shape {X.shape}; "
            "reshape your data, or use daskrp's functions, which take any number of axes"
        )
    if X.dtype.kind == "c":
        raise ValueError("Complex data not supported by the estimators; daskrp's functions take it")
    return Source.of(X).array if math.isnan(X.shape[1]) or 0 in X.shape else X


def validate(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Return `as_samples`, and record (if `reset`) or compare the number and names of the features."""
    if named := hasattr(X, "columns"):  # a wrong name explains more than the NaN that it leads to
        table = X._meta if hasattr(type(X), "to_dask_array") else X  # the same columns, in pandas
        validate_data(estimator, table, reset=reset, skip_check_array=True)
    samples = as_samples(estimator, X)
    if not named:
        validate_data(estimator, samples, reset=reset, skip_check_array=True)
    return samples


def source_of(X: Any, *, gaps: bool = False) -> Source:
    """Return checked samples as the engine takes them. Unknown chunk sizes are computed here."""
    return Source.of(View.of(X).array, gaps=gaps)


def refuse_gaps(found: bool) -> None:
    """Raise if NaN was `found` in a lazy array, by a method that would have left it out."""
    if found:
        raise ValueError(f"X has missing values (NaN). {IMPUTE}")


def refuse_masked(name: str, array: Any) -> None:
    """Raise for masked values, since `check_array` would use whatever lies under the mask."""
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} has masked values; fill them first (numpy.ma.filled), or drop those samples"
        )


def seed_from(random_state: Any) -> int:
    """Return an integer as it is, and otherwise draw a seed; None draws from NumPy's global state."""
    if isinstance(random_state, numbers.Integral):
        return checks.seed(checks.integer("random_state", random_state, least=0))
    return int(check_random_state(random_state).randint(2**63, dtype=np.uint64))


def make_map(
    name: Any, n_features: int, n_components: Any, seed: int, *, gaussian: bool = False, **options: Any
) -> RandomMap:
    """Return the map called `name` for flat rows, or `name` itself if it is a map.

    `options` are `entries`, `modes`, `replicates`, `rank` and `kind`. None stands for the map's default.
    Those that the map does not take are ignored, so that one grid can range over several maps, but
    "auto" becomes a map that takes them all. `gaussian` asks for defaults that suit a kernel.
    """
    if isinstance(name, RandomMap):
        if name.shape != (n_features,):
            raise ValueError(
                f"the map takes samples of shape {name.shape}, but X has rows of {n_features} features; "
                f"make it for the shape {n_features}, and fold that with modes"
            )
        return name
    given = {option: value for option, value in options.items() if value is not None}
    if checks.choice("map", name, ("auto", *MAPS)) == "auto" and given:
        order = ("dense", *MAPS) if gaussian else tuple(MAPS)
        if not (name := next((each for each in order if given.keys() <= options_of(each)), None)):
            raise ValueError(f"no map takes all of {', '.join(given)}; leave some out, or set map")
    if name != "tensor-train" or np.ndim(n_components) == 0:
        n_components = checks.integer("n_components", n_components)
    if name == "auto":
        return (kernel_map if gaussian else default_map)((n_features,), n_components, seed)
    if name == "structured" and given.get("kind") != "low-displacement":
        given.pop("rank", None)
    given = ({"entries": "gaussian"} if gaussian else {}) | given
    taken = {option: given[option] for option in given.keys() & options_of(name)}
    return MAPS[name](n_features, n_components, seed=seed, **taken)
