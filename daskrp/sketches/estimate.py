"""An error that a random probe has estimated."""

from typing import NamedTuple


class Estimate(NamedTuple):
    """An unbiased estimate of a squared error, and its standard error."""

    value: float
    spread: float

    @property
    def upper(self) -> float:
        """A figure that the true one seldom exceeds; a rank is chosen for `tol` by this."""
        return self.value + 2.5 * self.spread
