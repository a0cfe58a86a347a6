"""What happens to data that comes to a place which a sketch already has."""

from typing import Any

from daskrp._core import checks
from daskrp._core.warn import warn
from daskrp.sketches.region import Region

USE_LINEAR = "make the sketch with method='linear'"
ADVICE = 'overlap="skip" to keep what came first, or overlap="add" if the sum is meant'


def checked(overlap: Any) -> str:
    return checks.choice("overlap", overlap, ("warn", "add", "skip"))


def refuse(shared: Region) -> None:
    """Raise if there are `shared` rows, for a sketch that takes each once."""
    if shared:
        start, stop, _ = shared.slabs[0]
        raise ValueError(
            f"some of the rows {start} to {stop - 1} are already in the sketch. Method 'rows' is not linear, "
            f'and takes each row once; give the right offset or overlap="skip", or {USE_LINEAR}'
        )


def warn_of_sum(what: str, shared: Region, advice: str = f"give {ADVICE}") -> None:
    if shared:
        warn(
            f"{what} overlap at {shared}, so their values are added there, and the error that a result "
            f"states is that of the sum. Correct the offset, or {advice}"
        )


def warn_of_doubt(skipped: Region) -> None:
    """Warn if some of what is `skipped` may never have come."""
    if skipped and skipped.slabs[0].start < skipped.inferred:
        warn(
            f"{skipped} is skipped as an overlap, though the sketch was saved with no record of its blocks. "
            "It is known that these steps came, but not that they came whole; if one did not, start anew"
        )
