"""Stopping long tasks. Dask cannot stop a task that has begun, so ours ask between their tiles."""

from concurrent.futures import CancelledError
from dataclasses import dataclass


@dataclass
class Halt:
    """It travels with the tasks of one pass. Threads of this process see when its `with` block has ended."""

    on_cluster: bool = False
    _ended: bool = False

    def __enter__(self) -> "Halt":
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended = True

    def check(self) -> None:
        """In a task, raise if nobody wants its result any more."""
        if self.on_cluster:
            from distributed import Reschedule, get_worker  # slow to import, and not needed without a cluster

            worker = get_worker()
            task = worker.state.tasks.get(worker.get_current_task())
            if task is not None and task.state == "cancelled":
                raise Reschedule  # not an error, for after a worker's death the task may be wanted again
        elif self._ended:
            raise CancelledError
