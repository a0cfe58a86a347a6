"""All that a solver knows of a matrix: how to multiply by it, as with SciPy's `LinearOperator`."""

from typing import Protocol

from daskrp.linalg.tall import Tall


class Operator(Protocol):
    """A matrix A. A product is in double precision if `precise`, and otherwise may be in single."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def squared_norm(self) -> float | None:
        """‖A‖² in the Frobenius norm, if it is known."""

    def matmat(self, v: Tall, *, precise: bool) -> Tall:
        """Return A V."""

    def rmatmat(self, q: Tall, *, precise: bool) -> Tall:
        """Return Aᴴ Q."""

    def normal(self, v: Tall, *, precise: bool) -> tuple[Tall, Tall]:
        """Return A V and Aᴴ A V, from one read where that can be done."""
