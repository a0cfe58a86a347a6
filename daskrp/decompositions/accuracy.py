"""When an error can be trusted, and telling the user when a result falls short."""

import math
from typing import Any

import numpy as np

from daskrp._core.arrays import floating
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.results import Report

MOST_PASSES = 24  # where `passes` is left out

# Single-precision products serve down to this relative error. The first pass applies twice the figure,
# so that a later one seldom has to change its mind.
SINGLE_ERROR = 0.015


def iteration_limit(passes: int | None, most: int = MOST_PASSES) -> int:
    """Return the passes that an iteration may use. Without a limit, one is saved for measuring the error."""
    return passes or most - 1


def outside(energy: float, captured: float) -> float:
    """Return the energy that a projection leaves out; 0 if that is lost in rounding."""
    return energy - captured if energy - captured > 1e-14 * energy else 0.0


def if_trusted(squared_error: float, energy: float, precise: bool) -> float | None:
    """Return a squared error found as ‖x‖² - ‖x̂‖², if the cancellation has left it good to 0.1% or so."""
    return squared_error if squared_error >= (2e-6 if precise else SINGLE_ERROR) ** 2 * energy else None


def relative(squared_error: float, energy: float) -> float:
    return math.sqrt(max(squared_error, 0.0) / energy) if energy else 0.0


def resolution(dtype: Any) -> float:
    """Return the relative rounding error of results for data of `dtype`."""
    return float(np.finfo(floating(dtype)).eps)


def allowance(tol: float, energy: float, dtype: Any) -> float:
    """Return the squared error to aim for: a little under `tol`, but not below what rounding leaves."""
    eps = resolution(dtype)
    return max(0.9995 * tol**2 - eps**2, eps**2) * energy


def warn_if_short(
    report: Report,
    tol: float | None,
    passes: int | None,
    dtype: Any,
    size: str,
    *,
    capped: bool,
    variance: float | None = None,
) -> None:
    """Warn if `tol` was missed, or an unlimited iteration gave up. `capped` is by the user's own rank.

    If `tol` stands for a share of the `variance`, the warning speaks of that.
    """
    spent = report.passes >= iteration_limit(passes)
    if tol is not None and report.error > tol:
        if report.error < 20 * resolution(dtype):
            remedy = f"use a wider dtype: this is the rounding error of {floating(dtype)}"
        else:
            remedy = "allow " + ("a higher rank" if capped else "more passes" if spent else "more memory")
        if variance is None:
            message = f"tol={tol:g} was not met: the error is {report.error:.3g} at {size}. Raise tol"
        else:
            message = (
                f"variance={variance:g} was not met: {size} explains {1 - report.error**2:.6g}. Lower it"
            )
        message += f", or {remedy}"
    elif passes is None and not report.converged:
        message = (
            f"not converged after {report.passes} passes, so the factors may be inaccurate, though the error "
            f"of {report.error:.3g} is true. "
        ) + (
            f"The spectrum is flat near {size}; set passes to go on longer" if spent else "Allow more memory"
        )
    else:
        return
    warn(message, AccuracyWarning)
