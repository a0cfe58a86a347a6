"""Advice about missing values, for callers that have no argument `missing`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self


class GapError(ValueError):
    """NaN or masked values are refused. The `cause` says where they are, apart from what to do about it."""

    cause: str

    @classmethod
    def of(cls, cause: str, remedy: str) -> Self:
        error = cls(f"{cause}. {remedy}")
        error.cause = cause  # an attribute survives the pickling on the way from a worker
        return error


@contextmanager
def remedy_for_gaps(remedy: str) -> Iterator[None]:
    """If NaN or masked values are refused within, keep the cause and give this remedy for the engine's."""
    try:
        yield
    except GapError as error:
        raise GapError.of(error.cause, remedy) from None
