"""What the user asks of a decomposition, and saying so when a result falls short of it."""

from dataclasses import dataclass
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import floating
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.engine.plan import Budget, Memory
from daskrp.labels import Labels
from daskrp.linalg.accuracy import Goal, resolution
from daskrp.linalg.unfolding import Unfolding
from daskrp.results import Report

MOST_PASSES = 24  # where `passes` is left out
NAMES = ("auto", "direct", "gram", "krylov", "alternating", "sketch")


@dataclass(frozen=True)
class Options:
    """The checked arguments that say how a decomposition may be found."""

    passes: int | None
    seed: int
    budget: Budget
    route: str

    @classmethod
    def of(cls, passes: int | None, seed: int | None, memory: Memory, route: str = "auto") -> "Options":
        passes = None if passes is None else checks.integer("passes", passes)
        return cls(passes, checks.seed(seed), Budget.of(memory), checks.choice("route", route, NAMES))

    def iteration_limit(self, most: int = MOST_PASSES) -> int:
        """Return the passes that an iteration may use. Without a limit, one is saved to measure the error."""
        return self.passes or most - 1

    def warn_if_short(
        self,
        report: Report,
        tol: float | None,
        dtype: Any,
        size: str,
        capped: bool,
        variance: float | None = None,
    ) -> None:
        """Warn if `tol` was missed, or an unlimited iteration gave up. `capped` is by the user's own rank.

        If `tol` stands for a share of the `variance`, the warning speaks of that.
        """
        one_read = report.plan is not None and report.plan.route == "sketch"
        spent = one_read or report.passes >= self.iteration_limit()
        if tol is not None and report.error > tol:
            if report.error < 20 * resolution(dtype):
                advice = f"use a wider dtype: this is the rounding error of {floating(dtype)}"
            else:
                advice = "allow " + ("a higher rank" if capped else "more passes" if spent else "more memory")
            if variance is None:
                fault = f"tol={tol:g} was not met: the error is {report.error:.3g} at {size}. Raise tol"
            else:
                fault = (
                    f"variance={variance:g} was not met: {size} explains {1 - report.error**2:.6g}. Lower it"
                )
            warn(f"{fault}, or {advice}", AccuracyWarning)
        elif self.passes is None and not report.converged and not one_read:
            advice = f"The spectrum is flat near {size}; set passes to go on longer"
            warn(
                f"not converged after {report.passes} passes, so the factors may be inaccurate, though the "
                f"error of {report.error:.3g} is true. {advice if spent else 'Allow more memory'}",
                AccuracyWarning,
            )


def checked_goal(rank: int | None, tol: float | None, a: Unfolding, labels: Labels, dtype: Any) -> Goal:
    """Return the goal of an SVD, if the matrix allows that rank."""
    most = min(a.m, a.n)
    if rank is not None and not 1 <= checks.integer("rank", rank, least=None) <= most:
        side, axes = ("samples", a.rows) if a.m == most else ("features", a.columns)
        raise ValueError(
            f"rank must lie between 1 and {most}, not {rank}: there are {most} {side}, along "
            + " and ".join(map(labels.describe, axes))
        )
    return Goal(most if rank is None else int(rank), tol, dtype)
