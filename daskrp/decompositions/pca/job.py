"""A checked request for a PCA: an SVD of the anomalies of one variable or several. It reads no samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, first_true, inverse, name_index, pick
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd.job import Job as SVDJob
from daskrp.engine.plan import Memory, Plan
from daskrp.engine.read.joining import join
from daskrp.engine.source import Samples, Source
from daskrp.engine.statistics import Cells, Policy
from daskrp.labels import Labels
from daskrp.labels.variables import Variable, is_dataset, variables_of
from daskrp.labels.view import Dims
from daskrp.labels.weights import by_variable, weights_of
from daskrp.linalg.tall import Tall
from daskrp.results import Layout
from daskrp.results.field import Field
from daskrp.sketches.matrix import Split


@dataclass(frozen=True)
class Job:
    svd: SVDJob
    variables: list[Variable]
    members: list[Samples]
    places: (
        list[Array] | None
    )  # of each variable's cells in the joint array; None if there is no need for one
    weights: Array | None
    dataset: bool

    @classmethod
    def of(
        cls,
        x: Any,
        rank: int | None,
        variance: float | None,
        weights: Any,
        standardize: bool,
        missing: str,
        passes: int | None,
        sample_dims: Dims,
        seed: int | None,
        memory: Memory,
        route: str,
    ) -> "Job":
        if rank is None and variance is None:
            raise ValueError("give a rank, or the share of the variance to explain, such as variance=0.9")
        if variance is not None and not 0 < checks.real("variance", variance) <= 1:
            raise ValueError(f"variance is a share, above 0 and at most 1, such as 0.9; not {variance}")
        checks.choice("missing", missing, ("mask", "drop", "mean"))
        checks.flag("standardize", standardize)

        variables, members = variables_of(x, sample_dims), []
        for view, rows, columns in variables:
            view.labels.reserve("mode", rows + columns)
            members.append(Samples(Source.of(view.array, view.labels.names, gaps=True), rows, columns))
        (source, rows, columns), labels, places = members[0], variables[0].view.labels, None
        # A mean can be subtracted from a sparse block without filling it only if the block is a matrix.
        if len(members) > 1 or not columns or (source.sparse and len(columns) > 1):
            joint, places = join(members)
            labels = Labels(labels.dims and (*pick(labels.dims, rows), "cells of all variables"))
            source, rows, columns = (
                Source(joint, labels.names, gaps=True),
                tuple(range(len(rows))),
                (len(rows),),
            )
        split = Split(source.shape, rows, columns)
        if split.m < 2:
            raise ValueError(
                f"a variance takes at least 2 samples, and shape {source.shape} has 1; check sample_dims"
            )

        # All of the variance can only mean all but its rounding error.
        tol = (
            None
            if variance is None
            else max(math.sqrt(1 - variance), 1e-7, 20 * accuracy.resolution(source.dtype))
        )
        title = "pca " + (f"at rank {rank}" if variance is None else f"to variance {variance:g}")
        policy = Policy(rows, columns, centre=True, standardize=bool(standardize), missing=missing)
        svd = SVDJob.planned(source, labels, split, policy, rank, tol, passes, seed, memory, route, title)
        job = cls(svd, variables, members, places, None, is_dataset(x))
        return job if weights is None else replace(job, weights=job._joint_weights(weights))

    def plan(self) -> Plan:
        return self.svd.plan()

    def _joint_weights(self, weights: Any) -> Array:
        if self.dataset:
            weights = by_variable(weights, [view.labels.name for view, _, _ in self.variables])
        each = [
            weights_of(weights, view.labels, member.source.shape, columns)
            for (view, _, columns), member in zip(self.variables, self.members, strict=True)
        ]
        if self.places is None:
            return each[0]
        joint = np.empty(self.svd.split.n)
        for place, values in zip(self.places, each, strict=True):
            joint[place] = values
        return joint

    def locate(self, index: tuple[int, ...]) -> str:
        """Say where an entry of the array that is swept lies in the user's."""
        if self.places is None:
            return name_index(index, self.svd.source.names)
        (view, rows, columns), place = next(
            pair for pair in zip(self.variables, self.places, strict=True) if index[-1] in pair[1]
        )
        own = pick(index[:-1] + first_true(place == index[-1]), inverse(rows + columns))
        return name_index(own, view.labels.names) + (f" of {view.labels.name!r}" if self.dataset else "")

    def fields(self, cells: Cells, w: Tall) -> list[Field]:
        """Give each variable its own cells."""
        fields, w = [], w if self.places is None else np.asarray(w)
        for number, (source, rows, columns) in enumerate(self.members):
            place = ... if self.places is None else self.places[number]
            layout = Layout.of(source, self.variables[number].view.labels)
            own = Cells(*(np.asarray(each[place]) for each in cells))
            fields.append(Field(layout, rows, columns, own, w[place]))
        return fields
