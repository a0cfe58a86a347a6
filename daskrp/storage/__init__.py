"""Getting saved objects back, and the store to which many jobs add parts of one sketch."""

from daskrp.storage.loading import load
from daskrp.storage.store import SketchStore

__all__ = ["SketchStore", "load"]
