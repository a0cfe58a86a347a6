"""From an estimator's parameters to its seed and its map."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from daskrp._core import checks
from daskrp.maps import RandomMap, default_map
from daskrp.maps.choice import MAPS, kernel_map, options_of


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
