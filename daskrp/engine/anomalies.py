"""Sweeps in which kernels see anomalies: centred, scaled, and with zeros for what is missing.

The first sweep finds the statistics. Until they are known, a tile can only be centred by its own means.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, as_matrix, double, pick
from daskrp.engine.job import Job, Kernel
from daskrp.engine.read import values
from daskrp.engine.read.tiles import Tile
from daskrp.engine.source import Chunks, Source
from daskrp.engine.statistics import Locator, Policy, Statistics, refuse_gaps
from daskrp.engine.sums import Accumulator
from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.linalg.anomalies import anomalies, without_nan
from daskrp.linalg.moments import Moments, counts, moments
from daskrp.linalg.sparse import Block, SparseBlock


class Band(NamedTuple):
    """What centring a tile by its own means has taken out: `present` times the scaled `mean`."""

    present: Array
    mean: Array


@dataclass(frozen=True, kw_only=True)
class _Known(Job):
    policy: Policy
    scattered: bool

    def _add(self, total: Accumulator, tile: Tile, block: Block, operands: Mapping[str, Array]) -> None:
        others, axes = dict(operands), (self.policy.rows, self.policy.columns)
        if self.policy.centre:
            block = anomalies(
                block, *axes, others.pop("mean"), others.pop("scale"), self.dtype, self.scattered
            )
        else:
            block = without_nan(block, *axes, others.pop("kept"), self.scattered)
        super()._add(total, tile, block, others)


@dataclass(frozen=True, kw_only=True)
class _First(Job):
    policy: Policy
    own_mean: bool  # whether the tile is centred by it
    bands: bool  # whether the kernel is told its `Band`

    def _add(self, total: Accumulator, tile: Tile, block: Block, operands: Mapping[str, Array]) -> None:
        policy, weights = self.policy, operands.get("weights")
        rows, columns = policy.rows, policy.columns
        ignored = np.isnan(weights).ravel() if weights is not None and np.isnan(weights).any() else None
        a = as_matrix(block, rows, columns)
        found, gaps = moments(a, self.dtype, ignored) if policy.centre else counts(a)
        if not np.max(found.squares + np.square(np.abs(found.mean).clip(max=1e100))) < 1e50:
            tile.refuse_bad_values(block, gaps=not isinstance(block, SparseBlock))
            values.check_range(float(np.nan_to_num(found.squares, nan=np.inf).max()))
        total.add(("moments", pick(tile.offset, columns)), found.reshape(pick(tile.extent, columns)))
        if gaps.any():
            total.add(("gaps", pick(tile.offset, rows)), gaps.reshape(pick(tile.extent, rows)))
        if self.kernel is no_products:
            return

        present = gaps < found.count.size
        mean, scale, kept = policy.cells(found, int(present.sum()), weights, tile.dtype)
        scattered = bool(np.any(found.count[kept] < len(gaps)))
        if policy.centre:
            shift = _rounded(mean, found.mean_is_small, self.dtype) * self.own_mean
            block = anomalies(block, rows, columns, shift, scale, self.dtype, scattered)
        else:
            block = without_nan(block, rows, columns, kept, scattered)
        band = Band(present, (mean * scale).reshape(pick(tile.extent, columns)))
        job = replace(self, kernel=partial(self.kernel, band=band)) if self.bands else self
        Job._add(job, total, tile, block, {})


def no_products(block: Block, offset: Any, dtype: Any) -> dict[str, Array]:
    """The kernel of a pass that only finds the statistics."""
    return {}


class AnomalySweeper(Sweeper):
    """`weights` lie along the columns of the policy; NaN leaves a cell out."""

    def __init__(
        self,
        source: Source,
        grid: Chunks,
        policy: Policy,
        weights: Array | None = None,
        locate: Locator | None = None,
        **options: Any,
    ) -> None:
        super().__init__(source, grid, **options)
        self.policy, self._weights, self._locate = policy, weights, locate
        self._statistics: Statistics | None = None

    @property
    def knows_statistics(self) -> bool:
        return self._statistics is not None

    @property
    def statistics(self) -> Statistics:
        assert self._statistics
        return self._statistics

    def sweep(
        self, label: str, kernel: Kernel, outputs: Mapping[str, Output], **operands: Operand
    ) -> dict[str, Any]:
        """If this is the first sweep, each tile is centred by its own means."""
        if self._statistics is None:
            return self.first_sweep(label, kernel, outputs)
        mean, scale, kept = self._statistics.cells
        mean = _rounded(mean, self._statistics.mean_is_small, self.dtype)
        cells = {"mean": mean, "scale": scale} if self.policy.centre else {"kept": kept}
        operands |= {name: Operand(array, self.policy.columns) for name, array in cells.items()}
        job = _like(
            self._job(kernel, outputs), _Known, policy=self.policy, scattered=self._statistics.scattered
        )
        return self._run(label, job, outputs, operands)

    def find_statistics(self) -> None:
        """Spend a pass on the statistics alone."""
        job = replace(self._job(no_products, {}), dtype=double(self.source.dtype), survey=False)
        self._first("statistics", job, {})

    def first_sweep(
        self, label: str, kernel: Kernel, outputs: Mapping[str, Output], *, bands: bool = False
    ) -> dict[str, Any]:
        """Centre each tile by its own means. With `bands`, the kernel also gets the keyword `band`."""
        precise, job = self.precise, self._job(kernel, outputs)
        if self.policy.standardize:  # a cell's scale may be anything beside its neighbours'
            job = replace(job, dtype=double(job.dtype), survey=False)
        sums = self._first(label, job, outputs, bands=bands)
        if self.policy.centre:  # even double-precision products may have had single-precision anomalies
            self.was_precise = precise
        return sums

    def uncentred_sweep(self, label: str, kernel: Kernel, outputs: Mapping[str, Output]) -> dict[str, Any]:
        """Leave the means in. Products are in double precision, so that they can be taken out afterwards."""
        job = replace(self._job(kernel, outputs), dtype=double(self.source.dtype), survey=False)
        sums = self._first(label, job, outputs, own_mean=False)
        self.was_precise = self.precise
        return sums

    def _first(
        self,
        label: str,
        job: Job,
        outputs: Mapping[str, Output],
        *,
        own_mean: bool = True,
        bands: bool = False,
    ) -> dict[str, Any]:
        policy = self.policy
        outputs = {**outputs, "moments": Output(policy.columns), "gaps": Output(policy.rows)}
        job = _like(
            job,
            _First,
            policy=policy,
            own_mean=own_mean,
            bands=bands,
            axes={name: o.axes for name, o in outputs.items()},
        )
        weights = {} if self._weights is None else {"weights": Operand(self._weights, policy.columns)}
        sums = self._run(label, job, outputs, weights)
        found, gaps = Moments.of_stack(sums.pop("moments")), sums.pop("gaps")
        if policy.missing == "mask":
            refuse_gaps(self.policy, self.source, found, gaps, self._locate)
        self._statistics = Statistics.of(self.policy, self.source, found, gaps, self._weights)
        if policy.centre:  # the survey saw each tile about its own mean
            self.energy = self._statistics.energy
            values.check_range(self.energy)
        return sums


def _rounded(mean: Array, small: bool, dtype: np.dtype[Any]) -> Array:
    """A mean that `dtype` holds exactly takes one subtraction in place of two."""
    return mean.astype(dtype) if small else mean


def _like(job: Job, kind: type[Job], **changes: Any) -> Job:
    return kind(**{field.name: getattr(job, field.name) for field in fields(job)} | changes)
