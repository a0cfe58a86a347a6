"""Progress in a notebook: one line under the running cell, redrawn in place. It needs no widgets."""

import sys
import threading
import time
from typing import Any

import dask

from daskrp._core.display import progress_line

_DRAWS_PER_SECOND = 10  # on average; a loop of many short calls must not flood the browser
_BURST = 10


class Line:
    """The passes of one cell."""

    _current: "Line | None" = None

    def __init__(self, shell: Any) -> None:
        self._shell = shell
        self._handle: Any = None
        self._now: Any = None  # the latest progress, while a pass runs
        self._bar_is_shown = False
        self._passes, self._seconds, self._started = 0, 0.0, 0.0
        self._allowance, self._refilled = float(_BURST), time.monotonic()
        shell.events.register("post_run_cell", self._close)

    @classmethod
    def of_cell(cls) -> "Line | None":
        """Return the line of the running cell; None outside a notebook, in a task, or if it is turned off."""
        shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
        in_cell = hasattr(shell, "kernel") and threading.current_thread() is threading.main_thread()
        if not in_cell or not dask.config.get("daskrp.progress", True):
            return None
        cls._current = cls._current or cls(shell)
        return cls._current

    def __call__(self, now: Any) -> None:
        if not now.done:
            self._started = time.monotonic()
        seconds = time.monotonic() - self._started
        if now.done < now.total:
            self._now = now
            if self._may_draw():
                step, unit = (
                    (f"pass {now.number}: {now.label}", "tasks") if now.number else ("opening", now.label)
                )
                message = f"{step}, {now.done} of {now.total} {unit}, {seconds:.1f} s"
                self._draw(message, now.done / now.total)
            return
        self._now, self._passes, self._seconds = (
            None,
            self._passes + bool(now.number),
            self._seconds + seconds,
        )
        if self._bar_is_shown:
            self._draw(self._account)

    @property
    def _account(self) -> str:
        if self._now is not None:
            return f"stopped in pass {self._now.number}" if self._now.number else "stopped while opening"
        if not self._passes:
            return f"files opened in {self._seconds:.1f} s"
        return f"{self._passes} pass{'es' * (self._passes != 1)} in {self._seconds:.1f} s"

    def _may_draw(self) -> bool:
        now = time.monotonic()
        earned = min(_BURST, self._allowance + _DRAWS_PER_SECOND * (now - self._refilled))
        self._allowance, self._refilled = earned - (earned >= 1), now
        return earned >= 1

    def _draw(self, message: str, share: float | None = None) -> None:
        from IPython.display import DisplayHandle

        message = f"daskrp: {message}"
        bundle = {"text/plain": message, "text/html": progress_line(message, share)}
        if self._handle is None:
            self._handle = DisplayHandle()  # first, or an interrupt would leave a bar that never ends
            self._handle.display(bundle, raw=True)
        else:
            self._handle.update(bundle, raw=True)
        self._bar_is_shown = share is not None

    def _close(self, result: Any) -> None:
        self._shell.events.unregister("post_run_cell", self._close)
        Line._current = None
        self._draw(self._account)
