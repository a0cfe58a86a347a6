"""A fitted pair of maps."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from daskrp._core import display
from daskrp._core.arrays import Array, floating
from daskrp.asymmetric.passes import balanced
from daskrp.asymmetric.solve import Side
from daskrp.engine.source import Samples, Source
from daskrp.labels import Labels
from daskrp.labels.features import Features
from daskrp.labels.labels import Dims
from daskrp.labels.view import View
from daskrp.maps import RandomMap
from daskrp.storage import Packer, Saveable, Unpacker
from daskrp.storage.record import newer


def find_samples(
    features: Features, view: View, sample_dims: Dims, name: str, *, others: bool = False
) -> tuple[Samples, Labels]:
    """Return the array `name` as samples of these features, and its labels in that order."""
    view = View(Source.of(view.array).array, view.labels)  # with its chunk sizes known
    view, rows, columns = features.find(view, sample_dims, name, others=others)
    return Samples(Source.of(view.array, view.labels.names), rows, columns), view.labels


class BalancedMap(display.Displayed):
    """One map of a `BalancedPair`, for `project`. It keeps inner products with the other, and not norms.

    Attributes
    ----------
    shape : tuple of int
        The shape of one sample.
    k : int
        The number of components.
    """

    def __init__(self, omega: RandomMap, features: Features, side: Side) -> None:
        self._omega, self._features, self._side = omega, features, side
        self.shape, self.k = omega.shape, omega.k

    def matrix(self) -> Array:
        """Return the map as a float64 matrix of shape (prod(shape), k), in C order."""
        weights = self._side.weights
        return self._omega.matrix() * weights[:, None] if weights.ndim == 1 else weights.copy()

    def _project(self, x: Any, sample_dims: Dims, masks: bool) -> Any:
        """Do the work of `project`."""
        if masks:
            raise ValueError('a balanced map does not take missing="mask"; fill with zeros, as in fillna(0)')
        samples, labels = find_samples(self._features, View.of(x), sample_dims, "the new data", others=True)
        labels.reserve("component", samples.rows)
        y = balanced(samples, self._omega, self._side, floating(samples.source.dtype))
        return labels.attach(y, (*samples.rows, "component"), labels.name, seed=self._omega.seed)

    def __repr__(self) -> str:
        return f"<BalancedMap shape={self.shape}, k={self.k}>"

    def _card(self) -> display.Card:
        weights, tests = self._side
        facts = {
            "sample": display.extent(self.shape, self._features.labels.dims),
            "components": self.k,
            "base": repr(self._omega),
            "weights": display.array(weights),
            "unbiased for": "data like the fitted samples" if tests.size else "all data",
        }
        return display.Card("Balanced map", self._side.kind, facts)


class BalancedPair(Saveable, display.Displayed):
    """Two maps whose results have, on average over seeds, the inner products of their inputs.

    Attributes
    ----------
    left, right : BalancedMap
        The maps for samples like x and for samples like w. The pair unpacks to them.
    base : map
        The random map that both apply after balancing.
    kind : {"diagonal", "full"}
        How they balance.
    gain : float
        How many times smaller E‖x‖² E‖w‖² has become on the fitted data. That is k times the variance of
        an inner product, unless x and w are nearly parallel.
    """

    def __init__(self, base: RandomMap, features: Features, left: Side, right: Side, gain: float) -> None:
        self.base, self.gain, self._features = base, gain, features
        self.kind = left.kind
        self.left, self.right = BalancedMap(base, features, left), BalancedMap(base, features, right)

    def __iter__(self) -> Iterator[BalancedMap]:
        return iter((self.left, self.right))

    def __repr__(self) -> str:
        return f"<BalancedPair {self.kind}, shape={self.base.shape}, k={self.base.k}, gain={self.gain:.3g}>"

    def _card(self) -> display.Card:
        left, right = self.left._card().facts, self.right._card().facts
        facts = {name: left[name] for name in ("sample", "components", "base")}
        facts |= {"gain in variance": f"{self.gain:.3g}"}
        facts |= {"left unbiased for": left["unbiased for"], "right unbiased for": right["unbiased for"]}
        return display.Card("Balanced pair", self.kind, facts)

    def _pack(self, packer: Packer) -> dict[str, Any]:
        state: dict[str, Any] = {
            "features": self._features.pack(packer),
            "base": [self.base._kind(), self.base._pack(packer)],
            "gain": repr(self.gain),  # JSON has no infinity
        }
        packer.attrs["balance"] = self.kind
        dims = self._features.labels.stored_dims(range(len(self.base.shape)))
        for name, (weights, tests) in (("left", self.left._side), ("right", self.right._side)):

            def add(name: str, array: Array, own: str) -> dict[str, Any]:
                while own in dims:
                    own += "_"
                values = array.reshape(*self.base.shape, *array.shape[1:])
                return packer.add(name, [*dims, own][: values.ndim], values, long_name=f"balance: {name}")

            state[name] = {
                "weights": add(name, weights, "component"),
                "probes": add(f"{name}_probes", tests, f"{name}_probe") if tests.size else None,
            }
        return state

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        kind, definition = state["base"]
        if kind not in cls._kinds:
            raise newer("the balance", f"a map of the kind {kind!r}")
        base: Any = cls._kinds[kind]._unpack(definition, unpacker)

        def flat(reference: Mapping[str, Any]) -> Array:
            array: Array = unpacker.array(reference)
            return array.reshape(-1, *array.shape[len(base.shape) :])

        def side(saved: Mapping[str, Any]) -> Side:
            weights = flat(saved["weights"])
            return Side(weights, flat(saved["probes"]) if saved["probes"] else np.zeros((len(weights), 0)))

        features = Features.unpack(state["features"], unpacker)
        return cls(base, features, side(state["left"]), side(state["right"]), float(state["gain"]))
