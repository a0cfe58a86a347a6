"""What a store remembers of each part, so that it can tell a retry from other content."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, double
from daskrp.sketches.base import Sketch
from daskrp.storage import Packer, Unpacker

# How far a retry may differ, relative to the part's norm.
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 2e-6, 1e-8


class Entry(NamedTuple):
    """A part's fingerprint is a random projection of its data: a few numbers that keep distances."""

    fingerprint: Array
    tolerance: float
    length: int

    @classmethod
    def of(cls, part: Sketch) -> "Entry":
        single = part._dtype is not None and part._dtype != double(part._dtype)
        return cls(part._fingerprint(), _SINGLE_ROUNDING if single else _DOUBLE_ROUNDING, part.length)

    def matches(self, other: "Entry") -> bool:
        allowed = max(self.tolerance, other.tolerance) * np.linalg.norm(self.fingerprint)
        return self.length == other.length and bool(
            np.linalg.norm(self.fingerprint - other.fingerprint) <= allowed
        )


Ledger: TypeAlias = dict[str, Entry]


def pack(ledger: Ledger, packer: Packer) -> dict[str, Any]:
    prints = np.array([entry.fingerprint for entry in ledger.values()], complex)
    return {
        "keys": [[key, entry.tolerance, entry.length] for key, entry in ledger.items()],
        "fingerprints": packer.add("fingerprint", ("key", "number"), prints) if ledger else None,
    }


def unpack(state: Mapping[str, Any], unpacker: Unpacker) -> Ledger:
    prints = unpacker.array(state["fingerprints"]) if state["keys"] else ()
    return {key: Entry(row, *rest) for (key, *rest), row in zip(state["keys"], prints, strict=True)}
