"""What accuracy is asked for, and when a figure for the error can be trusted."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, floating

# Single-precision products serve down to this relative error. The first pass applies twice the figure,
# so that a later one seldom has to change its mind.
SINGLE_ERROR = 0.015


def outside(total: float, kept: float) -> float:
    """Return what a projection leaves out of a squared norm; 0 if that is lost in rounding."""
    return total - kept if total - kept > 1e-14 * total else 0.0


def if_trusted(squared_error: float, total: float, precise: bool) -> float | None:
    """Return a squared error found as ‖x‖² - ‖x̂‖², if the cancellation has left it good to 0.1% or so."""
    return squared_error if squared_error >= (2e-6 if precise else SINGLE_ERROR) ** 2 * total else None


def relative(squared_error: float, total: float) -> float:
    return math.sqrt(max(squared_error, 0.0) / total) if total else 0.0


def resolution(dtype: Any) -> float:
    """Return the relative rounding error of results for data of `dtype`."""
    return float(np.finfo(floating(dtype)).eps)


def allowance(tol: float, total: float, dtype: Any) -> float:
    """Return the squared error to aim for: a little under `tol`, but not below what rounding leaves."""
    eps = resolution(dtype)
    return max(0.9995 * tol**2 - eps**2, eps**2) * total


@dataclass(frozen=True)
class Goal:
    """A rank, or a relative error `tol` to reach with at most that rank, for data of `dtype`."""

    rank: int
    tol: float | None
    dtype: np.dtype[Any]

    def rank_for(self, s: Array, outside: float, total: float) -> int | None:
        """Return the rank to keep, given singular values and the squared norm outside; None if too few."""
        if self.tol is None:
            return self.rank
        errors = outside + np.append(np.cumsum(np.square(s[::-1]))[::-1], 0)
        return self.lowest_rank(errors, total)

    def lowest_rank(self, squared_errors: Array, total: float) -> int | None:
        """Return the first rank whose squared error meets `tol`, or else the cap if it is among them."""
        assert self.tol is not None
        enough = np.flatnonzero(squared_errors <= allowance(self.tol, total, self.dtype))
        if len(enough):
            return min(max(int(enough[0]), 1), self.rank)
        return self.rank if len(squared_errors) > self.rank else None


class Estimate(NamedTuple):
    """An unbiased estimate of a squared error ‖x - x̂‖² from an error sketch, and its standard error."""

    value: float
    spread: float
    whole: float  # ‖x‖², as the sketch sees it
    part: float  # ‖x̂‖², likewise

    @classmethod
    def of(cls, by_column: Array, whole: float, part: float) -> "Estimate":
        """Add up the squared residuals of independent columns."""
        return cls(float(by_column.sum()), math.sqrt(len(by_column) * by_column.var(ddof=1)), whole, part)

    @property
    def upper(self) -> float:
        """A figure that the true one seldom exceeds; a rank is chosen for `tol` by this."""
        return self.value + 2.5 * self.spread

    def knowing(self, kept: float) -> tuple[float, float]:
        """Estimate ‖x - x̂‖² and ‖x‖², given the true ‖x̂‖².

        A linear sketch gives no orthogonal projection, so the three do not simply add up. With
        x = (1 + d) x̂ + r and r ⟂ x̂, only d and ‖r‖ need to come from the error sketch.
        """
        d = (self.whole - self.part - self.value) / (2 * self.part) if self.part else 0.0
        rest = max(0.0, self.value - d**2 * self.part)
        return d**2 * kept + rest, (1 + d) ** 2 * kept + rest
