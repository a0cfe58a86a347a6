"""What a random probe says about an approximation."""

from typing import NamedTuple

from daskrp._core.warn import AccuracyWarning, warn


class Estimate(NamedTuple):
    """An unbiased estimate of a squared error ‖x - x̂‖², and its standard error."""

    value: float
    spread: float
    whole: float  # ‖x‖², as the probe sees it
    part: float  # ‖x̂‖², likewise

    @property
    def upper(self) -> float:
        """A figure that the true one seldom exceeds; a rank is chosen for `tol` by this."""
        return self.value + 2.5 * self.spread

    def knowing(self, kept: float) -> tuple[float, float]:
        """Estimate ‖x - x̂‖² and ‖x‖², given the true ‖x̂‖².

        A linear sketch gives no orthogonal projection, so the three do not simply add up. With
        x = (1 + d) x̂ + r and r ⟂ x̂, only d and ‖r‖ need to come from the probe.
        """
        d = (self.whole - self.part - self.value) / (2 * self.part) if self.part else 0.0
        rest = max(0.0, self.value - d**2 * self.part)
        return d**2 * kept + rest, (1 + d) ** 2 * kept + rest


def warn_if_inflated(kept: float, error: float, energy: float) -> None:
    """Warn if the variances of a PCA are more than there is, or twice too large as ⟨x, x̂⟩ / ‖x̂‖² shows."""
    if kept > 1.001 * energy or (kept and (energy * (1 - error**2) + kept) / (2 * kept) < 0.7):
        warn(
            "the spectrum is too flat for a linear sketch of this size, whose noise has made the explained "
            "variances too large; use a higher rank, more passes, or a sketch with method='rows'",
            AccuracyWarning,
        )
