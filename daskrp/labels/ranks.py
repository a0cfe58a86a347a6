"""Tucker ranks, given for all axes at once, one by one, or by name."""

from collections.abc import Hashable, Iterable, Mapping
from typing import TypeAlias

from daskrp._core import checks
from daskrp.labels.labels import Labels

Ranks: TypeAlias = int | Iterable[int] | Mapping[Hashable, int] | None


def checked_ranks(
    ranks: Ranks, labels: Labels, most: tuple[int, ...], limit: str = "its length"
) -> tuple[int, ...]:
    """Return one rank per axis, none above `most`, which also stands for those left out."""
    if ranks is None:
        return most
    if isinstance(ranks, Mapping):
        by_axis = {labels.axis(dim, len(most)): rank for dim, rank in ranks.items()}
        each = [by_axis.get(axis, highest) for axis, highest in enumerate(most)]
    else:
        each = list(ranks) if isinstance(ranks, Iterable) else [ranks] * len(most)
    if len(each) != len(most):
        raise ValueError(f"got {len(each)} ranks for {len(most)} axes; give one, or one for each axis")
    for axis, (rank, highest) in enumerate(zip(each, most, strict=True)):
        if not 1 <= checks.integer("each rank", rank, least=None) <= highest:
            raise ValueError(
                f"the rank of {labels.describe(axis)} must lie between 1 and {limit} {highest}, not {rank}"
            )
    return tuple(map(int, each))
