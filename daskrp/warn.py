"""Warning the user from inside a task."""

import sys
import warnings


def warn(message: str, category: type[Warning]) -> None:
    """Warn here and, on a worker of a cluster, at its clients too: nobody reads a worker's log."""
    distributed = sys.modules.get("distributed")  # if it was never imported, this is no worker
    getattr(distributed, "warn", warnings.warn)(message, category, stacklevel=2)
