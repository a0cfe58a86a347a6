"""Processes that can be killed, and arrays whose reads can be held up until that has been done."""

import asyncio
import gc
import itertools
import json
import logging
import multiprocessing
import os
import signal
import time
from concurrent.futures import Future
from contextvars import copy_context
from functools import cache
from pathlib import Path
from threading import Thread

import dask
import dask.array as da
import numpy as np
from distributed import Client, Scheduler, Worker

import daskrp as rp
from tests.support import relative_error

PATIENCE = 120  # seconds; nothing waits this long unless a test is about to fail

# Forking from a process that has made the imports saves seconds for each worker.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["daskrp", "distributed", __name__])


def until(condition):
    """Wait for `condition()` to be true, and return it."""
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def in_background(function, *arguments):
    """Return a future. Its thread is a daemon, so a call that hangs fails its test and no other."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)

    Thread(target=copy_context().run, args=(run,), daemon=True).start()
    return future


def start(function, *arguments):
    process = _FORKS.Process(target=function, args=arguments, daemon=True)
    process.start()
    return process


def _serve(kind, options):
    async def serve():
        async with kind(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options) as server:
            closing = lambda: asyncio.ensure_future(server.close())  # noqa: E731
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, closing)
            await server.finished()

    logging.disable(logging.CRITICAL)
    asyncio.run(serve())


class Processes:
    """A scheduler and workers of one thread. There are no nannies, so a worker that is killed stays dead."""

    def __init__(self, folder, **options):
        self._folder, self.workers, self.client = folder, {}, None
        file = folder / "scheduler.json"
        file.unlink(missing_ok=True)
        self.scheduler = start(_serve, Scheduler, {"port": 0, "scheduler_file": str(file), **options})
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in (*self.workers.values(), self.scheduler):
            process.kill()
            process.join()

    def connect(self, **options):
        return Client(self.address, **options)

    def add(self):
        options = {"scheduler_ip": self.address, "nthreads": 1, "memory_limit": "4GB"}
        worker = start(_serve, Worker, options | {"local_directory": str(self._folder)})
        self.workers[worker.pid] = worker
        return worker.pid

    def kill(self, pid):
        worker = self.workers.pop(pid)
        worker.kill()
        worker.join()

    def scale(self, count):
        for pid in list(self.workers)[count:]:
            self.kill(pid)
        while len(self.workers) < count:
            self.add()
        until(lambda: set(self.client.run(os.getpid, on_error="ignore").values()) == set(self.workers))

    def tasks(self):
        """Return the state of every task that the scheduler knows."""
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {key: task.state for key, task in dask_scheduler.tasks.items()}
        )

    def held(self):
        """Return the keys that the scheduler or a worker has, running or finished."""
        on_workers = self.client.run(lambda dask_worker: [*dask_worker.data, *dask_worker.state.tasks])
        return {*self.tasks(), *itertools.chain(*on_workers.values())}

    def assert_soon_empty(self):
        try:
            until(lambda: not self.held())
        except AssertionError:
            raise AssertionError(f"the cluster still holds {self.held()}") from None


def _kernel(pipe, address):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs ignore it
    gc.disable()
    failures = []
    with Client(address) if address else dask.config.set(scheduler="threads", num_workers=2):
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send(function(*arguments))
            except BaseException as error:
                failures.append(error)
                pipe.send(KeyboardInterrupt() if isinstance(error, KeyboardInterrupt) else error)


class Notebook:
    """A process that runs functions, with a client or else two threads, and keeps every traceback."""

    def __init__(self, address):
        self._pipe, theirs = _FORKS.Pipe()
        self._process = start(_kernel, theirs, address)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()

    def start(self, function, *arguments):
        self._pipe.send((function, arguments))

    def outcome(self):
        assert self._pipe.poll(PATIENCE), "the call has not ended"
        return self._pipe.recv()

    def result(self):
        if isinstance(outcome := self.outcome(), BaseException):
            raise RuntimeError("the call failed") from outcome
        return outcome

    def call(self, function, *arguments):
        self.start(function, *arguments)
        return self.result()

    def interrupt(self):
        os.kill(self._process.pid, signal.SIGINT)
        assert isinstance(self.outcome(), KeyboardInterrupt)


class Gate:
    """Files through which a test sees every read, in whatever process, and can make reads wait."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def close(self, after=0):
        """Make reads wait, once `after` more have begun."""
        (self.folder / "draft").write_text(str(len(self.reads()) + after))
        (self.folder / "draft").rename(self.folder / "limit")

    def open(self):
        (self.folder / "limit").unlink(missing_ok=True)

    def reads(self):
        """Return the process and the chunk of each read that has begun, in order."""
        return [tuple(map(int, line.split())) for line in self._text("log").splitlines()]

    def waiting(self):
        """Return the processes that have been made to wait."""
        return {int(path.name.split("-")[1]) for path in self.folder.glob("waiting-*")}

    def enter(self, chunk):
        with open(self.folder / "log", "a") as log:
            log.write(f"{os.getpid()} {chunk}\n")
            log.flush()
            number = self._text("log")[: log.tell()].count("\n")
        if self._stops(number):
            (marker := self.folder / f"waiting-{os.getpid()}-{number}").touch()
            until(lambda: not self._stops(number))
            marker.unlink()

    def _stops(self, number):
        return number > float(self._text("limit") or "inf")

    def _text(self, name):
        try:
            return (self.folder / name).read_text()
        except FileNotFoundError:
            return ""


CHUNKS = 18
_CHUNK = (1400, 10, 10)  # over a megabyte, so that each is a tile, and a task reads a batch of them


def _read(gate, failures, block_id):
    (chunk, *_), rng = block_id, np.random.default_rng(block_id)
    if gate:
        gate.enter(chunk)
        if sum(read == chunk for _, read in gate.reads()) <= failures:
            raise OSError(f"chunk {chunk} cannot be read")
    decay = 0.8 ** np.arange(10)
    return rng.standard_normal(_CHUNK) * decay * decay[:, None] ** 0.8


def array(gate=None, failures=0):
    """Return the same array each time. Its reads pass the `gate`, and each chunk's first `failures` fail."""
    chunks, meta = ((_CHUNK[0],) * CHUNKS, *_CHUNK[1:]), np.empty((0, 0, 0))
    return da.map_blocks(_read, gate, failures, chunks=chunks, meta=meta)


def _sketch(x, seed=0):
    sketch = rp.MatrixSketch(x.shape, 4, seed=seed)
    sketch.update(x)
    return sketch.svd()


# With so little memory, the bases along the samples stay on the workers.
TALL = {"route": "krylov", "memory": "16MB", "passes": 2}
CALLS = {
    "svd": lambda x, seed=0: rp.svd(x, 4, route="alternating", passes=2, seed=seed),
    "tall svd": lambda x, seed=0: rp.svd(x, 4, seed=seed, **TALL),
    "pca": lambda x, seed=0: rp.pca(x, 4, route="alternating", passes=2, seed=seed),
    "tall pca": lambda x, seed=0: rp.pca(x, 4, seed=seed, **TALL),
    "tucker": lambda x, seed=0: rp.tucker(
        x, 4, passes=2, memory="48MB", seed=seed
    ),  # too little to gather it
    "sketch": _sketch,
}


def numbers(result):
    """Return all the factors of a result, in memory."""
    if hasattr(result, "scores"):
        parts = [result.scores, result.components, result.mean]
    else:
        parts = [result.core, *result.factors] if hasattr(result, "core") else list(result)
    return dask.compute(*parts)


def on_this_thread(call, x, *arguments):
    """Return the numbers of a call that no cluster has a part in. No other call may be under way."""
    with dask.config.set(scheduler="sync"):
        return numbers(call(x, *arguments))


@cache
def undisturbed(name, seed=0):
    return on_this_thread(CALLS[name], array(), seed)


def assert_same(found, expected):
    assert max(itertools.starmap(relative_error, zip(expected, found, strict=True))) < 1e-6
