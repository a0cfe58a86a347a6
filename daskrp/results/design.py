"""What a result remembers of the seasonal cycle, trend and covariates that were fitted to its samples."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core.arrays import Array
from daskrp.labels.regressors.covariates import at_samples, own_columns
from daskrp.labels.regressors.design import Design
from daskrp.linalg.statistics.regression import Regressors
from daskrp.storage import Packer, Unpacker


@dataclass(frozen=True)
class FittedDesign:
    """A design, with its regressors at the fitted samples. Each variable has the coefficients."""

    design: Design
    regressors: Regressors
    seen: Array  # for each group, whether it had a sample that was not missing

    @classmethod
    def of(cls, design: Design, regressors: Regressors, present: Array) -> "FittedDesign":
        if not present.all():
            design.check(regressors, present)
        seen = np.isin(np.arange(regressors.groups), regressors.values[present][:, 0])
        return cls(design, regressors, seen)

    def at(self, samples: Any, covariates: Any, fitted: Any, x: Any) -> Regressors:
        """Return the regressors of the `samples` of x. Those among the `fitted` ones need no covariates."""
        own = own_columns(samples, x)
        if covariates is not None or (
            self.design.own and all(name in own for name in self.design.covariates)
        ):
            regressors = self.design.regressors(samples, covariates, own)
        else:
            regressors = self._looked_up(samples, fitted)
        # The fitted samples of such a group are all missing, and stay so.
        if not np.array_equal(regressors.values, self.regressors.values):
            self.design.check_seen(regressors, self.seen)
        return regressors

    def _looked_up(self, samples: Any, fitted: Any) -> Regressors:
        lacking = ValueError(
            f"the fit has the covariates {list(self.design.covariates)}; give their values at these samples "
            "as covariates=, or give anomalies=True if the fit is not wanted"
        )
        labelled = [dim for dim in fitted.dims if dim in fitted.indexes]
        if not all(dim in samples.coords for dim in labelled) or all(
            _counts_rows(fitted[dim]) or _counts_rows(samples[dim]) for dim in labelled
        ):
            raise lacking
        numbers = fitted.copy(data=np.arange(fitted.size).reshape(fitted.shape))
        try:
            return self.regressors[np.unravel_index(at_samples(numbers, samples, "the fit"), fitted.shape)]
        except ValueError as other_samples:
            raise lacking from other_samples

    def pack(self, packer: Packer, dims: Sequence[Hashable]) -> dict[str, Any]:
        packer.format = 2
        packer.attrs["fit"] = str(self.design)
        long_name = "the group of each sample, then its other regressors"
        stored = packer.add("regressors", [*dims, "regressor"], self.regressors.values, long_name=long_name)
        return {"design": self.design.pack(), "regressors": stored, "seen": self.seen.tolist()}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "FittedDesign":
        seen = np.array(state["seen"])
        return cls(
            Design.unpack(state["design"]), Regressors(unpacker.array(state["regressors"]), len(seen)), seen
        )


def _counts_rows(coordinate: Any) -> bool:
    """Tell whether labels run from 0, as those that pandas and anndata make up do for any samples."""
    labels = np.ravel(coordinate.variable.data)
    return (str(labels[0]), str(labels[-1])) == ("0", str(len(labels) - 1))
