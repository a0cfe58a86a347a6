"""How much memory this process may use: the host's, or less in a container or a batch job.

`distributed.system.memory_limit` reads only the control group at the root of the mount. SLURM and systemd
set their limits on groups further down, so here every group from the process's own up to the root counts.
"""

import contextlib
import functools
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_PROC = Path("/proc/self")

# For each version of control groups: the files of limits and of usage, and the prefix in memory.stat.
_FILES = {
    "cgroup": (["memory.limit_in_bytes"], "memory.usage_in_bytes", "total_"),
    "cgroup2": (["memory.max", "memory.high"], "memory.current", ""),
}


class Memory(NamedTuple):
    """In bytes. What only caches files is available."""

    total: int
    available: int


def memory() -> Memory:
    """Return the tightest of all limits on this process, and the least room that is left under any."""
    host = psutil.virtual_memory()
    limits = [Memory(host.total, host.available), *_group_limits(host.total), *_process_limits()]
    return Memory(min(each.total for each in limits), max(0, min(each.available for each in limits)))


def _group_limits(host: int) -> Iterator[Memory]:
    for version, folder in _groups(_PROC):
        names, usage, prefix = _FILES[version]
        limit = min(_number(folder / name) or host for name in names)
        if limit < host:
            cached = re.findall(rf"^{prefix}(?:in)?active_file (\d+)", _text(folder / "memory.stat"), re.M)
            yield Memory(limit, limit - max(0, _number(folder / usage) - sum(map(int, cached))))


@functools.cache
def _groups(proc: Path) -> list[tuple[str, Path]]:
    """Return the version and the folder of each control group that holds the process's memory."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:]*):(.*)$", _text(proc / "cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    groups = []
    mounts = re.findall(
        r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", _text(proc / "mountinfo"), re.M
    )
    for root, mount, version, options in mounts:
        if version in own and (version == "cgroup2" or "memory" in options.split(",")):
            # A container may see its own group as the root of the mount, under whatever name.
            below = own[version].relative_to(root) if own[version].is_relative_to(root) else PurePosixPath()
            groups += [(version, Path(mount, each)) for each in (below, *below.parents)]
    return groups


def _process_limits() -> Iterator[Memory]:
    """A batch system without control groups sets resource limits, or watches the job and ends it."""
    per_node, per_cpu, cpus = (
        _count(os.environ.get(f"SLURM_{name}", ""))
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    limits = [(2**20 * (per_node or per_cpu * cpus), "rss")]
    if sys.platform == "linux":  # elsewhere they are missing, or not enforced
        import resource

        limits += [(resource.getrlimit(resource.RLIMIT_RSS)[0], "rss")]
        limits += [(resource.getrlimit(resource.RLIMIT_AS)[0], "vms")]
    for limit, kind in limits:
        if limit > 0:
            yield Memory(limit, limit - getattr(psutil.Process().memory_info(), kind))


def _text(file: Path) -> str:
    with contextlib.suppress(OSError):  # not Linux, or a group without this controller
        return os.fsdecode(file.read_bytes())
    return ""


def _number(file: Path) -> int:
    return _count(_text(file))


def _count(text: str) -> int:
    """Return 0 for anything but a number, such as "max"."""
    return int(text) if text.strip().isdecimal() else 0
