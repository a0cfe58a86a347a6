"""The rows that a sketch has taken, where each may come only once."""

import bisect
from collections.abc import Iterable

USE_LINEAR = "make the sketch with method='linear'"


class Runs:
    """Disjoint runs of rows. `edges` holds where they start and stop, in order."""

    def __init__(self, edges: Iterable[int] = ()) -> None:
        self.edges = list(edges)

    def refuse(self, other: "Runs") -> None:
        """Raise if any of the other's rows is among these."""
        for start, stop in zip(other.edges[::2], other.edges[1::2], strict=True):
            after = bisect.bisect_right(self.edges, start)
            if after % 2 or bisect.bisect_left(self.edges, stop) > after:
                raise ValueError(
                    f"some of the rows {start} to {stop - 1} are already in the sketch. Method 'rows' is not "
                    f"linear, and takes each row once; give the right offset, or {USE_LINEAR}"
                )

    def add(self, other: "Runs") -> None:
        """Add rows that `refuse` has passed."""
        for edge in other.edges:
            at = bisect.bisect_left(self.edges, edge)
            self.edges[at : at + 1] = self._toggled(edge, self.edges[at : at + 1])

    @staticmethod
    def _toggled(edge: int, following: list[int]) -> list[int]:
        """Where two runs touch, their common edge goes."""
        return [] if following == [edge] else [edge, *following]
