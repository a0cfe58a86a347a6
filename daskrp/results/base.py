"""What all results share: a memory of the input's form, and a report on the run."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from daskrp._core.display import Displayed
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.engine.lazy import detach, hold
from daskrp.engine.plan import Plan
from daskrp.engine.source import Chunks, Source
from daskrp.labels import Labels
from daskrp.storage import Packer, Saveable, Unpacker


@dataclass(frozen=True)
class Layout:
    """The input's labels and, if it was lazy, its chunks; nothing that keeps its data alive."""

    labels: Labels
    chunks: Chunks | None

    @classmethod
    def of(cls, source: Source, labels: Labels) -> "Layout":
        chunks = tuple(tuple(filter(None, lengths)) for lengths in source.chunks) if source.lazy else None
        return cls(labels.with_coords(detach), chunks)

    def pack(self, packer: Packer) -> dict[str, Any]:
        return {"labels": self.labels.pack(packer), "chunks": self.chunks}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Layout":
        chunks = state["chunks"] and tuple(map(tuple, state["chunks"]))
        return cls(Labels.unpack(state["labels"], unpacker), chunks)

    def factor(self, reference: Mapping[str, Any], unpacker: Unpacker) -> Any:
        """Read a saved factor. One that was too large to fetch from the workers stays in its files."""
        stored = unpacker.unread(reference)
        if self.chunks and hasattr(stored, "chunks"):
            return hold(stored, stored.chunks)
        return unpacker.array(reference)


@dataclass(frozen=True)
class Report:
    """How a result came about, and how good it is."""

    error: float
    error_is_estimate: bool
    passes: int
    converged: bool
    seed: int
    plan: Plan | None

    @classmethod
    def of_sketch(cls, missed: float, total: float, passes: int, seed: int) -> "Report":
        """Report an estimated squared error, beside ‖x‖²."""
        error = math.sqrt(missed / (total or 1))
        return cls(error, error_is_estimate=True, passes=passes, converged=False, seed=seed, plan=None)

    def as_projection(self, kept: float, total: float) -> "Report":
        """Warn of what no projection can do: be worse than zeros, or keep more than ‖x‖², the `total`."""
        if self.error <= 1.001 and kept <= 1.001 * total:
            return self
        warn(
            f"the result cannot be right: it holds {kept / (total or math.nan):.1%} of the sum of squares, "
            f"with an error of {self.error:.3g}. Either the data changed while it was read, or this is a "
            "fault in daskrp",
            AccuracyWarning,
        )
        return replace(self, converged=False)

    def pack(self, packer: Packer) -> dict[str, Any]:
        state = asdict(self)
        packer.attrs |= {name: value for name, value in state.items() if name != "plan"}
        return state

    @classmethod
    def unpack(cls, state: Mapping[str, Any]) -> "Report":
        return cls(**{**state, "plan": state["plan"] and Plan(**state["plan"])})


class Result(Saveable, Displayed):
    """A decomposition with its report."""

    def __init__(self, layout: Layout, report: Report) -> None:
        self._layout, self._report = layout, report

    @property
    def error(self) -> float:
        """The relative Frobenius error ‖x - reconstruct()‖ / ‖x‖; for a PCA, that of the anomalies."""
        return self._report.error

    @property
    def error_is_estimate(self) -> bool:
        """Whether `error` is from an error sketch, as no pass was left to find it, or stands for gaps too."""
        return self._report.error_is_estimate

    @property
    def passes(self) -> int:
        """How many passes over the chunks were made, cached or not."""
        return self._report.passes

    @property
    def converged(self) -> bool:
        """Whether further passes were seen to be of no use."""
        return self._report.converged

    @property
    def seed(self) -> int:
        """The seed that gives this result again."""
        return self._report.seed

    @property
    def plan(self) -> Plan | None:
        """The plan that was followed; None for a result from a sketch object."""
        return self._report.plan

    def _pack_frame(self, packer: Packer) -> dict[str, Any]:
        return {"layout": self._layout.pack(packer), "report": self._report.pack(packer)}

    def _describe(self, size: str) -> str:
        error = f"error{'≈' if self.error_is_estimate else '='}{self.error:.3g}"
        route = f", route={self.plan.route!r}" if self.plan else ""
        return f"<{type(self).__name__} {size}, {error}, passes={self.passes}{route}>"

    def _facts(self) -> dict[str, Any]:
        """Return what every result says on its card, beneath its own arrays."""
        state = "converged" if self.converged else "not iterated to convergence"
        return {
            "relative error": f"{self.error:.3g}{', estimated' * self.error_is_estimate}",
            "passes": f"{self.passes}, {state}",
            "route": self.plan.route if self.plan else "from a sketch",
            "seed": self.seed,
        }

    def _of(self, size: str) -> str:
        name = self._layout.labels.name
        return size if name is None else f"of {name}, {size}"
