"""The files of a sketch store, and the rules that keep them right with no lock.

A file appears whole and never changes. A *part* is the sketch of one key, and is named after it. A *total*
is the sum over the keys in its ledger. Compactions that overlap may leave totals that overlap, so a reader
takes one total, and the parts that it lacks. Two rules make sure that such a total exists:

1. A total is removed only in favour of one that has all its keys.
2. A part is removed only if it is in every total that is there.

So the first total, or its successor under rule 1, has every part that was ever removed.
"""

import contextlib
import uuid
from collections.abc import Iterable
from typing import Any, NamedTuple

from daskrp.sketches.base import Sketch
from daskrp.sketches.region import Region
from daskrp.sketches.store import ledger
from daskrp.sketches.store.ledger import Ledger
from daskrp.storage import FsPath, Packer, Unpacker, archive, saveable
from daskrp.storage.record import damaged, digest

START = "start.zip"  # the sketch that the store was created with
_COMPACTED = "compacted"  # says that there must be a total


class Summary(NamedTuple):
    """All that is read from a file without its sums."""

    ledger: Ledger
    region: Any  # as it is saved; None if it is not


class Changed(Exception):
    """A compaction got in between two reads; look again."""


class Shelf:
    def __init__(self, place: FsPath) -> None:
        self.place = place
        self._summaries: dict[str, Summary] = {}

    def put(self, name: str, sketch: Sketch, keys: Ledger) -> None:
        """Write a new file; raise FileExistsError if another writer was first."""
        packer = Packer()
        state = {"kind": sketch._kind(), "sketch": sketch._pack(packer), "ledger": ledger.pack(keys, packer)}
        archive.create(self.place / name, packer.record("SketchStore", state))

    def get(self, name: str) -> tuple[Sketch, Ledger]:
        try:
            with archive.opened(self.place / name) as record:
                sketch = saveable.unpack(record.state["kind"], record.state["sketch"], record, self.place)
                return sketch, self._checked(name, ledger.unpack(record.state["ledger"], Unpacker(record)))
        except FileNotFoundError:
            raise Changed from None

    def summary(self, name: str, *, fresh: bool = False) -> Summary:
        if fresh or name not in self._summaries:
            try:
                with archive.opened(self.place / name) as record:
                    keys = self._checked(name, ledger.unpack(record.state["ledger"], Unpacker(record)))
                    self._summaries[name] = Summary(keys, record.state["sketch"].get("region"))
            except FileNotFoundError:
                raise Changed from None
        return self._summaries[name]

    def region(self, name: str) -> Region:
        summary = self.summary(name)
        if summary.region is None:
            summary = self._summaries[name] = summary._replace(region=self.get(name)[0]._region.pack())
        return Region.unpack(summary.region)

    def _checked(self, name: str, keys: Ledger) -> Ledger:
        if name.startswith("parts/") and [name] != list(map(part_name, keys)):
            raise damaged(self.place, f"the file {name!r} was renamed or copied, and would count twice")
        return keys

    def claim(self, key: str, claim: Any) -> Any:
        """Record how the sweep `key` is cut, unless an earlier one has. Return the record that stands."""
        place = self.place / _name("sweeps", key)
        if not place.exists():
            with contextlib.suppress(FileExistsError):
                archive.create(place, Packer().record("SketchStore", claim))
        with archive.opened(place) as record:
            return record.state

    def is_claimed(self, key: str) -> bool:
        return (self.place / _name("sweeps", key)).exists()

    def parts(self) -> list[str]:
        return self._listed("parts")

    def totals(self) -> dict[str, Ledger]:
        compacted = (self.place / _COMPACTED).exists()
        names = self._listed("totals")
        if compacted and not names:
            raise Changed
        return {name: self.summary(name).ledger for name in names}

    def _listed(self, folder: str) -> list[str]:
        # Other programs leave files of their own, such as "._name.zip".
        names = [f"{folder}/{name}" for name in (self.place / folder).names() if _is_ours(name)]
        gone = {name for name in list(self._summaries) if name.startswith(folder)}.difference(names)
        for name in gone:
            self._summaries.pop(name, None)
        return names

    def cover(self) -> list[str]:
        """Return a total, if there is any, and parts, which between them have each key once."""
        parts, totals = self.parts(), self.totals()  # in this order, since a part goes only after its total
        if not totals:
            return parts
        present, inside = set(parts), {name: set(map(part_name, keys)) for name, keys in totals.items()}
        removed = set().union(*inside.values()) - present
        usable = [name for name in totals if removed <= inside[name]]
        if not usable:
            raise Changed
        best = max(usable, key=lambda name: len(totals[name]))
        return [best, *(name for name in parts if name not in inside[best])]

    def has_loose_parts(self) -> bool:
        return any(name.startswith("parts/") for name in self.cover())

    def put_total(self, sketch: Sketch, keys: Ledger) -> None:
        self.put(f"totals/{uuid.uuid4().hex}.zip", sketch, keys)

    def prune(self) -> None:
        """Remove what the two rules allow."""
        if not (totals := self.totals()):
            return
        (self.place / _COMPACTED).put(b"")
        # Of totals with the same keys, all compactions must spare the same one.
        best = max(totals, key=lambda name: (len(totals[name]), name))
        self.remove(name for name in totals if name != best and totals[name].keys() <= totals[best].keys())
        if ledgers := list(self.totals().values()):
            everywhere = set(map(part_name, set(ledgers[0]).intersection(*ledgers[1:])))
            self.remove(everywhere.intersection(self.parts()))
        for folder in (self.place, *(self.place / name for name in ("parts", "totals", "sweeps"))):
            folder.remove_drafts()

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            (self.place / name).remove()
            self._summaries.pop(name, None)


def part_name(key: str) -> str:
    return _name("parts", key)


def _name(folder: str, key: str) -> str:
    """Any text gives a safe name this way, and keys that differ only in case stay apart."""
    return f"{folder}/{digest(key.encode(errors='surrogatepass'))}.zip"


def _is_ours(name: str) -> bool:
    return name.endswith(".zip") and not name.startswith(".")
