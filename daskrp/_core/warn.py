"""Warnings, which point at the user's own line."""

import inspect
import sys
import warnings


class AccuracyWarning(UserWarning):
    """A result misses the accuracy that was asked for, or its iteration did not converge."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called daskrp, from any depth."""
    frame, depth, level = inspect.currentframe(), 1, 1
    while frame:
        if frame.f_globals.get("__name__", "").startswith("daskrp."):
            level = depth + 1
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=level)


def warn_from_task(message: str, category: type[Warning]) -> None:
    """Warn here and, on a worker of a cluster, at its clients too: nobody reads a worker's log."""
    distributed = sys.modules.get("distributed")  # if it was never imported, this is no worker
    getattr(distributed, "warn", warn)(message, category)
