"""Advice about missing values, for callers that have no argument `missing`."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

_CAUSE = re.compile(r"(the [^:]*(?:\(NaN\)|masked values).*?)\. (?:Fill|Use) ")


@contextmanager
def remedy_for_gaps(remedy: str) -> Iterator[None]:
    """If NaN or masked values are refused within, keep the cause and give this remedy for the engine's."""
    try:
        yield
    except ValueError as error:
        if cause := _CAUSE.match(str(error)):
            raise ValueError(f"{cause[1]}. {remedy}") from None
        raise
