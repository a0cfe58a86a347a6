"""One sketch that many processes add to."""

import contextlib
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from daskrp.engine.distributed import ClusterError
from daskrp.engine.plan import Memory
from daskrp.labels.annotated import is_annotated
from daskrp.labels.tables import is_table
from daskrp.sketches import overlap as overlaps
from daskrp.sketches.base import Sketch
from daskrp.sketches.region import Region
from daskrp.sketches.store.files import START, Changed, Keys, StoreFiles, part_name
from daskrp.sketches.store.fingerprint import Fingerprint
from daskrp.sketches.store.sweep import Sweep, stem
from daskrp.storage import FsPath
from daskrp.storage.paths import Url
from daskrp.storage.record import damaged

_T = TypeVar("_T")
_TRIES = 30


class SketchStore:
    """A folder in which many processes add parts to one sketch, with no lock and no server.

    Each part has a key, and counts once however often it is added. A writer may be killed at any moment.

    Parameters
    ----------
    url : str or path
        The local path or fsspec URL of a store that `create` has made.
    storage_options : mapping, optional
        Options for the fsspec file system, such as credentials.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> store = rp.SketchStore.create("memory://examples/run", rp.MatrixSketch((None, 3), 2))
    >>> rows = np.diag([1.0, 5.0, 3.0])
    >>> [store.add(rows[t], offset=(t, 0), key=f"step-{t}") for t in (2, 0, 1, 2)]
    [True, True, True, False]
    >>> store.read().svd().s
    array([5., 3.])
    """

    def __init__(self, url: Url, *, storage_options: Mapping[str, Any] | None = None) -> None:
        self.__setstate__(FsPath.of(url, storage_options))

    def __getstate__(self) -> FsPath:
        return self._files.place

    def __setstate__(self, place: FsPath) -> None:
        self._files = StoreFiles(place)
        try:
            self._start, _ = self._files.get(START)
        except (Changed, NotADirectoryError):
            if is_store(place):
                raise damaged(place, f"the file {START!r} is missing") from None
            error = ValueError if place.exists() else FileNotFoundError
            raise error(f"there is no sketch store at {place}; make one with SketchStore.create") from None
        self._example: Sketch | None = None

    @classmethod
    def create(
        cls,
        url: Url,
        sketch: Sketch,
        *,
        exist_ok: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a store at `url`, a new or empty folder, as a copy of `sketch`, which is usually empty.

        With `exist_ok`, a store that was made from the same sketch is opened, so every job may call this.
        `storage_options` go to the fsspec file system.
        """
        if not isinstance(sketch, Sketch):
            raise TypeError(
                f"a store starts from a MatrixSketch or TuckerSketch, not {type(sketch).__name__}"
            )
        place, made = FsPath.of(url, storage_options), False
        occupied = place.is_file() or bool(place.names())
        if not occupied:
            with contextlib.suppress(FileExistsError):
                StoreFiles(place).put(START, sketch, {})
                made = True
        if not is_store(place):
            raise FileExistsError(f"{place} exists and is not a sketch store; choose a new or empty folder")
        if not made and not exist_ok:
            raise FileExistsError(
                f"there is already a store at {place}; open it with SketchStore(url), or give exist_ok=True"
            )
        store = cls(url, storage_options=storage_options)
        store._start._check_alike(sketch)
        if not Fingerprint.of(store._start).matches(Fingerprint.of(sketch)):
            raise ValueError(f"the store at {place} began with other data; add this sketch to it with a key")
        return store

    @property
    def url(self) -> str:
        """Where the store is."""
        return self._files.place.url

    def add(self, x: Any, offset: Sequence[int] | None = None, *, key: str, overlap: str = "warn") -> bool:
        """Add the block x at `offset`, or a whole sketch, unless `key` is there. Return whether it was new.

        A retry may differ by rounding. Other content under a known key raises ValueError. So x is read in
        any case: to skip finished work, ask ``key in store`` first.

        `overlap` is as for a sketch's `update`, and concerns the other keys. With "skip", a known key is
        neither read nor compared.
        """
        _check_key(key)
        overlaps.checked(overlap)
        if self._files.is_claimed(key):
            raise ValueError(f"the key {key!r} is a sweep's; resume that with sweep, or give another key")
        if not isinstance(x, Sketch):
            self._check_placed(x, offset)
        if overlap == "skip" and key in self:
            return False
        part = self._like(x)._part(x, offset, self._skipped(overlap))
        new = self._add(key, part)
        if new and overlap != "add":
            self._warn_of_overlap(key, part._region, {key})
        return new

    def _like(self, x: Any) -> Sketch:
        """Return the sketch that x must fit. A table takes the order of the columns that are there."""
        named = is_table(x) or is_annotated(x)
        example = self._settled(self._any_part) if named and not self._start._labels.table else None
        return example if example is not None and example._labels.table else self._start

    def _any_part(self) -> Sketch | None:
        """Parts on another grid differ from any one of the others, so there is no need to read them all."""
        if self._example is None and (names := self._files.cover()):
            self._example = self._files.get(names[0])[0]._blank(grid=True)
        return self._example

    def _check_placed(self, x: Any, offset: Sequence[int] | None) -> None:
        if offset is None and self._start.shape[0] is None and len(np.shape(x)) < len(self._start.shape):
            raise ValueError("a store cannot know where a step belongs; give its offset, such as (17, 0)")

    def _add(self, key: str, part: Sketch) -> bool:
        self._start._check_alike(part)
        fingerprint, name = Fingerprint.of(part), part_name(key)
        known = self._settled(lambda: self._known_or_fitting(key, part))
        new = False
        if known is None:
            with contextlib.suppress(FileExistsError):
                self._files.put(name, part, {key: fingerprint})
                new = True
            # Another writer may have been first, and its part may even have been compacted since.
            known = self._settled(lambda: self._files.fingerprint(key))
        if known is not None and not known.matches(fingerprint):
            raise ValueError(
                f"the key {key!r} is already in the store with other content or at another offset, and that "
                "part stays; give each part a key of its own"
            )
        return new

    def _known_or_fitting(self, key: str, part: Sketch) -> Fingerprint | None:
        """Return a known key's fingerprint. For a new one, refuse a part that `read` could not add up."""
        if (known := self._files.fingerprint(key)) is not None:
            return known
        labelled = part._labels.dims is not None or part._labels.table
        if (labelled or part._masks) and (example := self._any_part()) is not None:
            example._check_alike(part)
        if part._rows_once:
            try:
                for name in (START, *self._files.cover()):
                    overlaps.refuse(self._files.region(name).common(part._region))
            except ValueError:
                if (known := self._files.fingerprint(key)) is None:  # else a retry got in between
                    raise
        return known

    def sweep(
        self,
        x: Any,
        offset: Sequence[int] | None = None,
        *,
        key: str,
        part_size: Memory = None,
        overlap: str = "warn",
    ) -> list[str]:
        """Add a large array in parts, skipping those that are there, and return the keys that were added.

        After a failure, the same call reads only what is missing. `key` names the array: parts that are
        there are not read, so nothing can tell if x has changed.

        Parameters
        ----------
        x : NumPy, Dask or xarray array
            The data. A part is a box of whole chunks, and has a key such as "run[0:128, 0:50]".
        offset : sequence of int, optional
            Where x lies in the sketch.
        part_size : int or str, optional
            The bytes of x in a part, which is the work that a failure can lose. By default a sixteenth of x,
            and at most 64 GB. A sweep that is resumed keeps the parts that it began with.
        overlap : {"warn", "add", "skip"}
            What to do where other keys have data, as for a sketch's `update`.
        """
        _check_key(key)
        overlaps.checked(overlap)
        self._check_placed(x, offset)
        sweep = Sweep.of(self._like(x), x, offset, part_size)
        if key in self:
            raise ValueError(f"the key {key!r} was added in one piece; give other data a key of its own")
        sweep = sweep.following(self._files.claim(key, sweep.claim), key)
        skipped = self._skipped(overlap)
        overlaps.warn_of_doubt(skipped.common(sweep.region))
        boxes, added = dict(sweep.boxes(key, skipped)), []
        for done, (name, box) in enumerate(boxes.items()):
            try:
                if name not in self and self._add(name, sweep.sketch(name, box)):
                    added.append(name)
            except ClusterError as error:
                raise ClusterError(
                    f"{error}. The store has the first {done} of the {len(boxes)} parts of {key!r}, and only "
                    "those that it lacks will be read"
                ) from error.__cause__
        if added and overlap != "add":
            self._warn_of_overlap(key, skipped.lacking(sweep.region), boxes.keys())
        return added

    def _skipped(self, overlap: str) -> Region:
        """Return all that the store has, if that is to be skipped."""
        region = Region()
        if overlap == "skip":
            for each in self._settled(lambda: list(map(self._files.region, (START, *self._files.cover())))):
                region.add(each)
        return region

    def _warn_of_overlap(self, key: str, region: Region, own: Collection[str]) -> None:
        """Look for other keys in a region. After writing, at least one of two racing writers sees them."""

        def look() -> tuple[str, Region]:
            for name in (START, *self._files.cover()):
                keys = self._files.header(name).keys
                if keys.keys().isdisjoint(own) and (shared := self._files.region(name).common(region)):
                    stems = sorted(set(map(stem, keys)))
                    return f"the key {stems[0]!r}" if len(stems) == 1 else "the store's earlier data", shared
            return "", Region()

        other, shared = self._settled(look)
        overlaps.warn_of_sum(f"parts of {other} and the key {key!r}", shared)

    def keys(self) -> list[str]:
        """Return the keys of all parts, sorted."""
        files = self._files
        return self._settled(lambda: sorted(key for name in files.cover() for key in files.header(name).keys))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self._settled(lambda: self._files.fingerprint(key)) is not None

    def read(self) -> Any:
        """Return the sketch of all parts so far. Changing it does not change the store."""
        sketch: Sketch = self._start._combine(1, self._settled(self._gather)[0], 1)
        return sketch

    def _gather(self) -> tuple[Sketch, Keys]:
        """Return the sum of all parts, and their keys."""
        total, keys = self._start._blank(), Keys()
        for done, name in enumerate(names := self._files.cover()):
            sketch, own = self._files.get(name)
            try:
                total._absorb(sketch)
            except ValueError as error:
                rivals = [self._describe(other) for other in names[:done] if self._clash(other, sketch)]
                raise ValueError(
                    f"{self._describe(name)} contradicts {' and '.join(rivals[:3])}; take out whichever is "
                    f"wrong with discard: {error}"
                ) from None
            keys |= own
        return total, keys

    def _clash(self, name: str, sketch: Sketch) -> bool:
        try:
            self._files.get(name)[0]._absorb(sketch)
        except ValueError:
            return True
        return False

    def _describe(self, name: str) -> str:
        keys = list(self._files.header(name).keys)
        return f"the part {keys[0]!r}" if name.startswith("parts/") else "the compacted parts"

    def compact(self) -> None:
        """Replace the parts by their sum, which is quicker to read. Others may use the store meanwhile."""
        if any(name.startswith("parts/") for name in self._settled(self._files.cover)):
            self._files.put_total(*self._settled(self._gather))
        self._settled(self._files.prune)

    def discard(self, key: str) -> None:
        """Take out the wrong or damaged part `key`, if not yet compacted. No compaction may be running."""
        _check_key(key)
        if any(key in keys for keys in self._settled(self._files.totals).values()):
            raise ValueError(
                f"the part {key!r} has been compacted, and cannot be taken out; "
                "for a linear sketch, add its negative under a new key"
            )
        if not (self._files.place / part_name(key)).exists():
            raise ValueError(f"there is no part {key!r} in the store; see keys()")
        self._files.remove([part_name(key)])
        self._example = None

    def _settled(self, look: Callable[[], _T]) -> _T:
        """Return `look()`, from a try that no compaction disturbed."""
        for attempt in range(_TRIES):
            with contextlib.suppress(Changed):
                return look()
            time.sleep(0.002 * attempt)
        raise damaged(self._files.place, "a file is missing from 'totals', or it is compacted without pause")

    def __repr__(self) -> str:
        return (
            f"<SketchStore at {self._files.place}, of a {self._start._kind()} of shape {self._start.shape}>"
        )


def is_store(place: FsPath) -> bool:
    """Tell whether `place` is a store, even one that has lost its first file."""
    if (place / START).exists():
        return True
    names = [*(place / "parts").names()[:1], *(place / "totals").names()[:1]]
    return any(name.endswith(".zip") for name in names)


def _check_key(key: Any) -> None:
    if not isinstance(key, str):
        raise TypeError(f"a key must be text, such as 'step-17', not {key!r}")
    if not key:
        raise ValueError("the key is empty; give the part a name, such as 'step-17'")
