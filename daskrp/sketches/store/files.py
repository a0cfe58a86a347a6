"""The files of a sketch store, and the rules that keep them right with no lock.

A file appears whole and never changes. A *part* is the sketch of one key, and is named after it. A *total*
is the sum over the keys that it lists. Compactions that overlap may leave totals that overlap, so a reader
takes one total, and the parts that it lacks. Two rules make sure that such a total exists:

1. A total is removed only in favour of one that has all its keys.
2. A part is removed only if it is in every total that is there.

So the first total, or its successor under rule 1, has every part that was ever removed.
"""

import contextlib
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrp.sketches.base import Sketch
from daskrp.sketches.region import Region
from daskrp.sketches.store.fingerprint import Fingerprint
from daskrp.storage import FsPath, Packer, Unpacker, archive, saveable
from daskrp.storage.record import Record, damaged, digest

START = "start.zip"  # the sketch that the store was created with
_COMPACTED = "compacted"  # says that there must be a total

Keys: TypeAlias = dict[str, Fingerprint]


class Header(NamedTuple):
    """All that is read from a file without its sums."""

    keys: Keys
    region: Region | None  # None if it was not saved


class Changed(Exception):
    """A compaction got in between two reads; look again."""


class StoreFiles:
    def __init__(self, place: FsPath) -> None:
        self.place = place
        self._headers: dict[str, Header] = {}

    def put(self, name: str, sketch: Sketch, keys: Keys) -> None:
        """Write a new file; raise FileExistsError if another writer was first."""
        packer, projections = Packer(), np.array([each.projection for each in keys.values()], complex)
        state: dict[str, Any] = {"kind": sketch._kind(), "sketch": sketch._pack(packer)}
        state["ledger"] = {
            "keys": [[key, each.tolerance, each.length] for key, each in keys.items()],
            "fingerprints": packer.add("fingerprint", ("key", "number"), projections) if keys else None,
        }
        archive.create(self.place / name, packer.record("SketchStore", state))

    @contextlib.contextmanager
    def _opened(self, name: str) -> Iterator[tuple[Record, Keys]]:
        try:
            with archive.opened(self.place / name) as record:
                saved = record.state["ledger"]
                rows = Unpacker(record).array(saved["fingerprints"]) if saved["keys"] else ()
                pairs = zip(saved["keys"], rows, strict=True)
                keys = {key: Fingerprint(row, *rest) for (key, *rest), row in pairs}
                if name.startswith("parts/") and [name] != list(map(part_name, keys)):
                    fault = f"the file {name!r} was renamed or copied, and would count twice"
                    raise damaged(self.place, fault)
                yield record, keys
        except FileNotFoundError:
            raise Changed from None

    def get(self, name: str) -> tuple[Sketch, Keys]:
        with self._opened(name) as (record, keys):
            return saveable.unpack(record.state["kind"], record.state["sketch"], record, self.place), keys

    def header(self, name: str, *, fresh: bool = False) -> Header:
        if fresh or name not in self._headers:
            with self._opened(name) as (record, keys):
                region = record.state["sketch"].get("region")
                self._headers[name] = Header(keys, region and Region.unpack(region))
        return self._headers[name]

    def region(self, name: str) -> Region:
        keys, region = self.header(name)
        if region is None:
            region = self.get(name)[0]._region
            self._headers[name] = Header(keys, region)
        return region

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

    def totals(self) -> dict[str, Keys]:
        compacted = (self.place / _COMPACTED).exists()
        names = self._listed("totals")
        if compacted and not names:
            raise Changed
        return {name: self.header(name).keys for name in names}

    def _listed(self, folder: str) -> list[str]:
        # Other programs leave files of their own, such as "._name.zip".
        ours = (name for name in (self.place / folder).names() if name.endswith(".zip") and name[0] != ".")
        names = [f"{folder}/{name}" for name in ours]
        for gone in {name for name in list(self._headers) if name.startswith(folder)}.difference(names):
            self._headers.pop(gone, None)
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

    def fingerprint(self, key: str) -> Fingerprint | None:
        """Return what counts for `key`. A total overrules a part that came late."""
        own = None
        with contextlib.suppress(Changed):
            own = self.header(part_name(key), fresh=True).keys[key]
        return next((keys[key] for keys in self.totals().values() if key in keys), own)

    def put_total(self, sketch: Sketch, keys: Keys) -> None:
        self.put(f"totals/{uuid.uuid4().hex}.zip", sketch, keys)

    def prune(self) -> None:
        """Remove what the two rules allow."""
        if not (totals := self.totals()):
            return
        (self.place / _COMPACTED).put(b"")
        # Of totals with the same keys, all compactions must spare the same one.
        best = max(totals, key=lambda name: (len(totals[name]), name))
        self.remove(name for name in totals if name != best and totals[name].keys() <= totals[best].keys())
        if kept := list(self.totals().values()):
            everywhere = set(map(part_name, set(kept[0]).intersection(*kept[1:])))
            self.remove(everywhere.intersection(self.parts()))
        for folder in (self.place, *(self.place / name for name in ("parts", "totals", "sweeps"))):
            folder.remove_drafts()

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            (self.place / name).remove()
            self._headers.pop(name, None)


def part_name(key: str) -> str:
    return _name("parts", key)


def _name(folder: str, key: str) -> str:
    """Any text gives a safe name this way, and keys that differ only in case stay apart."""
    return f"{folder}/{digest(key.encode(errors='surrogatepass'))}.zip"
