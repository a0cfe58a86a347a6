"""Stopping long tasks. Dask cannot stop a task that has begun, so ours ask between their tiles."""

from contextlib import suppress
from dataclasses import dataclass


@dataclass
class Halt:
    """It travels with the tasks of one pass. Threads of this process see when its `with` block has ended."""

    on_cluster: bool
    _ended: bool = False

    def __enter__(self) -> "Halt":
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended = True

    def is_due(self) -> bool:
        """In a task, tell whether its pass has ended, so that whatever it returns is thrown away.

        On a cluster that is not certain, as a task may be wanted again after a worker's death. So there,
        a task that has been cancelled is handed back to the scheduler, by an exception.
        """
        if not self.on_cluster:
            return self._ended
        from distributed import Reschedule, get_worker  # slow to import, and not needed without a cluster

        with suppress(ValueError, KeyError):  # a task in an executor of the user's own cannot ask
            worker = get_worker()
            if worker.state.tasks[worker.get_current_task()].state == "cancelled":
                raise Reschedule
        return False
