"""The features z = x diag(s) Ω of a linear model, with s ∝ (E x²)^λ, and the choice of λ.

λ = 0 is the plain projection, -1/2 standardises first, and -1/4 is the diagonal balance against
coefficients that are equally likely to point anywhere (Ryder, Karnin and Liberty, section 4.2).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import STRIP, Array, double, spans
from daskrp.asymmetric import passes
from daskrp.engine.distributed import computed
from daskrp.engine.source import Samples, Source
from daskrp.maps import RandomMap

_REFINEMENTS = 6  # passes at most, after that of the grid
_CLOSE = 1e-3  # exponents this near each other give the same model


class ScaledProjection:
    """The features of a matrix of samples, for any λ. It costs one pass to make, and one for each use."""

    def __init__(self, source: Source, omega: RandomMap, at_once: int) -> None:
        self._x, self._omega = Samples(source, (0,), (1,)), omega
        checks.fits_machine(
            f"holding {self._x.size} projected samples for {at_once} exponents",
            16 * self._x.size * omega.k * at_once,
            "lower n_components, or use fewer exponents or samples",
        )
        squares = passes.mean_squares(self._x)
        self._seen = squares > 0
        self._logs = np.log(squares[self._seen])

    def scale(self, exponent: float) -> tuple[Array, Array]:
        """Return s and ds/dλ. A feature that is always zero has s = 0.

        The factor in s keeps E‖x diag(s)‖² = E‖x‖², so that a penalty means the same at every λ, and
        a learned λ cannot dodge it by inflating the features.
        """
        s, slope = np.zeros((2, len(self._seen)))
        if self._seen.any():
            logs = self._logs
            scaled = (1 + 2 * exponent) * logs  # the mean squares as logarithms, since they may overflow
            total = np.logaddexp.reduce(scaled)
            s[self._seen] = np.exp(exponent * logs + (np.logaddexp.reduce(logs) - total) / 2)
            slope[self._seen] = s[self._seen] * (logs - np.exp(scaled - total) @ logs)
        return s, slope

    def at(self, exponents: Sequence[float]) -> list[Array]:
        """Return z for each of the exponents."""
        return self.project([self.scale(exponent)[0] for exponent in exponents])

    def widen(self, exponent: float, coefficients: Array) -> Array:
        """Turn each row β of coefficients for z into diag(s) Ω β, which has the same product with x."""
        s = self.scale(exponent)[0]
        wide, used = np.zeros((len(coefficients), len(s))), np.flatnonzero(s)
        for span in spans(len(used), STRIP // self._omega.k):
            wide[:, used[span]] = coefficients @ self._omega._rows(used[span]).T * s[used[span]]
        return wide

    def project(self, scales: Sequence[Array]) -> list[Array]:
        """Return x diag(s) Ω for each s, from one pass."""
        stack, dtype = np.column_stack(scales), double(self._x.source.dtype)
        z = computed(passes.scaled(self._x, self._omega, stack, stack[:, :0], dtype))
        return np.split(z, len(scales), axis=1)


class Solution(NamedTuple):
    """The best coefficients for some features z."""

    model: Any  # with `coef_`
    objective: float  # the loss plus the penalty
    residuals: Array  # samples x targets: the derivative of the loss by each linear prediction


def objective(
    features: ScaledProjection, solve: Callable[[Array], Solution], exponent: float
) -> tuple[Solution, float]:
    """Return the solution at one exponent, and the derivative of its objective by λ.

    The coefficients are at a minimum, so their own change with λ adds nothing to it.
    """
    z, slope = features.project(features.scale(exponent))  # z and dz/dλ
    solution = solve(z)
    return solution, float(np.vdot(solution.residuals, slope @ np.atleast_2d(solution.model.coef_).T))


def learn(
    features: ScaledProjection, solve: Callable[[Array], Solution], grid: Sequence[float]
) -> tuple[float, Any]:
    """Minimise over λ and the coefficients together, within the range of an increasing `grid`.

    The objective is not convex in λ, so one pass tries the whole grid. Each further pass gives its value
    and derivative at one point: first the best of the grid, and then the least point of a cubic
    that fits what is known around the best so far.
    """
    values = {each: solve(z).objective for each, z in zip(grid, features.at(grid), strict=True)}
    slopes, models = {}, {}
    exponent = min(values, key=values.__getitem__)
    for _ in range(_REFINEMENTS):
        solution, slopes[exponent] = objective(features, solve, exponent)
        values[exponent], models[exponent] = solution.objective, solution.model
        best = min(models, key=values.__getitem__)
        exponent = _next(best, values, slopes)
        if min(abs(exponent - tried) for tried in models) < _CLOSE:
            break
    return best, models[best]


def _next(best: float, values: dict[float, float], slopes: dict[float, float]) -> float:
    """Return a guess at the minimum between `best` and the nearest point downhill from it."""
    downhill = [each for each in values if (each - best) * slopes[best] < 0]
    if not downhill:
        return best
    far = min(downhill, key=lambda each: abs(each - best))
    width = far - best
    # With t = (λ - best)/width, and in units of the first slope, the curve is -t + b t² + c t³.
    unit = -slopes[best] * width
    rise = max(0.0, values[far] - values[best]) / unit
    c = 0.0
    if others := slopes.keys() - {best}:  # the nearest other slope decides c; its t is below 0, or 1 or more
        near = min(others, key=lambda each: abs(each - best))
        t = (near - best) / width
        c = (slopes[near] * width / unit + 1 - 2 * (rise + 1) * t) / (3 * t * t - 2 * t)
    b = rise + 1 - c
    return best + width / (b + math.sqrt(b * b + 3 * c))
