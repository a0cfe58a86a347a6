"""Running a graph on a distributed scheduler, whose workers may die, as may the scheduler itself."""

import threading
import traceback
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import Any

import dask
from dask.base import get_scheduler
from dask.typing import Key

from daskrp.engine.progress import Tally

_owner: ContextVar[ExitStack | None] = ContextVar("owner", default=None)
_configuring = threading.Lock()  # Dask's configuration is shared by all threads


class ClusterError(ConnectionError):
    """The scheduler has gone, or has dropped the work."""


@contextmanager
def owning() -> Iterator[None]:
    """If the block fails, let go of all that it has kept on the workers.

    A notebook holds on to the last traceback, and so to every variable of the call that failed.
    """
    with ExitStack() as on_failure:
        token = _owner.set(on_failure)
        try:
            yield
        except KeyboardInterrupt as interrupt:  # an error's variables are left for the debugger
            traceback.clear_frames(interrupt.__traceback__)
            raise
        finally:
            _owner.reset(token)
        rest = on_failure.pop_all()
    if outer := _owner.get():
        outer.push(rest)


def connected() -> AbstractContextManager[None]:
    """Surround a compute of Dask's own, so that it fails as ours do if the active scheduler is lost."""
    cluster = Cluster.of(get_scheduler())
    return cluster.connected() if cluster else nullcontext()


def computed(array: Any) -> Any:
    """Return a lazy array in memory, of the same kind, and anything else as it is."""
    if not dask.is_dask_collection(array):
        return array
    with connected():
        return array.compute()


@contextmanager
def _making_room() -> Iterator[None]:
    """In a task, give up the worker's thread, or the tasks that are waited for might never get one."""
    from distributed import rejoin, secede

    with ExitStack() as afterwards:
        with suppress(ValueError, KeyError, AttributeError):  # not in a worker's pool, or not any more
            secede()
            afterwards.callback(rejoin)
        yield


class Cluster:
    """A `distributed.Client`. That package is slow to import, so it is left until there is one."""

    def __init__(self, client: Any) -> None:
        self.client = client
        address = getattr(client.scheduler, "address", None)  # a client forgets it as it closes
        self._name = f"the Dask scheduler at {address}" if address else "the Dask scheduler"

    @classmethod
    def of(cls, get: Any) -> "Cluster | None":
        """Return the cluster on which a Dask scheduler function computes, if any."""
        client = getattr(get, "__self__", None)
        return cls(client) if hasattr(client, "scheduler_info") else None

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Give one error for the many ways in which a client shows that it has lost its scheduler."""
        if self.client.status != "running":
            raise self._lost()
        try:
            yield
        except Exception as error:
            self._explain(error)
            raise

    def run(
        self, graph: Any, fetch: Sequence[Key], keep: Sequence[Key], tally: Tally | None
    ) -> tuple[list[Any], list[Any]]:
        """Return the values of `fetch` and the futures of `keep`. This must be within `owning`."""
        keys = [*fetch, *keep]
        watched = set() if tally is None else tally.waiting.difference(keys)
        with self.connected(), _making_room():
            # Operands travel in the graph, once each, so that they outlive any worker. Dask's advice against
            # large graphs is meant for data that is repeated in many tasks.
            with _configuring, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                futures = self.client.get(graph, [*keys, *watched], sync=False)
            self._hand_to_owner(futures)
            return self._outlast_deaths(futures, len(fetch), tally, watched), futures[len(fetch) : len(keys)]

    def _hand_to_owner(self, futures: Sequence[Any]) -> None:
        alive, owner = weakref.WeakSet(futures), _owner.get()
        assert owner

        def release(kind: object, error: BaseException | None, trace: object) -> None:
            for future in alive:
                future.release()
            if isinstance(error, Exception):  # it may come from a compute of Dask's own, between passes
                self._explain(error)

        owner.push(release)

    def _outlast_deaths(
        self, futures: Sequence[Any], fetch: int, tally: Tally | None, watched: set[Key]
    ) -> Any:
        """Return the values of the first `fetch` futures.

        Dask gives a task up once it has met more deaths than `allowed-failures`. A task that reads a run
        of chunks lives long enough to meet many that are not its fault, so it is allowed as many again.
        There must be an end, or a chunk that is too large for a worker would kill them all.
        """
        from distributed import KilledWorker

        extra = 0
        while True:
            try:
                self._follow(futures, fetch, tally, watched)
                return self.client.gather(futures[:fetch])
            except KilledWorker as error:
                if extra >= error.allowed_failures:
                    error.add_note(
                        f"daskrp tried it {extra} more times. If the workers ran out of memory, use smaller "
                        "chunks, a lower memory= or larger workers. If they were taken away, start the "
                        "scheduler with a higher distributed.scheduler.allowed-failures."
                    )
                    raise
                error.__traceback__ = None  # whose frames hold the futures, which hold the error
            extra += 1
            self.client.sync(self._retry, futures)

    async def _retry(self, futures: Sequence[Any]) -> None:
        # Client.retry raises KeyError if the task to blame is one for which the client has no future.
        keys = [future.key for future in futures if future.status == "error"]
        for key in keys:
            self.client.futures[key].retry()
        await self.client.scheduler.retry(keys=keys, client=self.client.id)

    def _follow(self, futures: Sequence[Any], fetch: int, tally: Tally | None, watched: set[Key]) -> None:
        """Wait for the first `fetch`, and count. Those only `watched` are let go, to free their results.

        Client.gather could do the waiting, but logs an error of its own when it is interrupted.
        """
        from distributed import as_completed

        counted = [future for future in futures[fetch:] if tally is not None and future.key in tally.waiting]
        for future in as_completed([*futures[:fetch], *counted], loop=self.client.loop):
            if future.status in ("error", "cancelled"):
                future.result()  # raises
            if tally is not None:
                tally.count(future.key)
            if future.key in watched:
                future.release()

    def _explain(self, error: Exception) -> None:
        from distributed.comm import CommClosedError

        if isinstance(error, ClusterError):
            return
        if self.client.status != "running" or isinstance(error, CommClosedError):
            raise self._lost() from error
        if isinstance(error, CancelledError):
            raise ClusterError(
                f"{self._name} cancelled the work, as it does on a restart, or when data that was scattered "
                "dies with its worker; run it again"
            ) from error

    def _lost(self) -> ClusterError:
        return ClusterError(
            f"the connection to {self._name} was lost; check that it is running, connect to it anew, and run "
            "this again"
        )
