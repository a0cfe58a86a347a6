"""The memory that counts is the container's or the job's. Control groups are laid out as Linux shows them."""

import subprocess
import sys

import dask
import dask.array as da
import psutil
import pytest

import daskrp as rp
from daskrp._core import checks, machine
from daskrp.cluster.local import local_cluster
from daskrp.engine.capacity import Capacity

MB = 2**20
JOB = "slurm/uid_7/job_42"
V1 = {
    "memory.limit_in_bytes": 300 * MB,
    "memory.usage_in_bytes": 280 * MB,
    "memory.stat": f"inactive_file 1\ntotal_inactive_file {150 * MB}\ntotal_active_file {30 * MB}",
}
V2 = {
    "memory.max": 300 * MB,
    "memory.high": "max",
    "memory.current": 280 * MB,
    "memory.stat": f"anon 9\ninactive_file {150 * MB}\nactive_file {30 * MB}",
}
# The process's groups, the root and kind of the mount, and the files of each folder below it.
LAYOUTS = {
    "SLURM, version 1": (
        f"5:cpu:/other\n4:memory:/{JOB}/step_0\n0::/",
        ("/", "cgroup cgroup rw,memory"),
        {JOB: V1, f"{JOB}/step_0": {"memory.limit_in_bytes": 2**63 - 4096}},
    ),
    "SLURM, version 2": (
        f"0::/{JOB}/step_0/user/task_0",
        ("/", "cgroup2 cgroup2 rw"),
        {JOB: V2, f"{JOB}/step_0": {"memory.max": "max"}, "slurm/uid_7/job_43": {"memory.max": MB}},
    ),
    "Docker, version 1": ("4:memory:/docker/ab", ("/docker/ab", "cgroup cgroup rw,memory"), {"": V1}),
    "Docker, version 2": ("0::/", ("/", "cgroup2 cgroup2 rw"), {"": V2}),
    "throttled": (
        "0::/a",
        ("/", "cgroup2 none rw"),
        {"a": V2 | {"memory.max": "max", "memory.high": 300 * MB}},
    ),
}


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def confine(own, mount, folders):
        (tmp_path / "cgroup").write_text(f"{own}\n")
        (tmp_path / "mountinfo").write_text(
            f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
            f"36 22 0:33 {mount[0]} {tmp_path}/fs rw shared:9 - {mount[1]}\n"
        )
        for folder, files in folders.items():
            (tmp_path / "fs" / folder).mkdir(parents=True, exist_ok=True)
            for name, value in files.items():
                (tmp_path / "fs" / folder / name).write_text(f"{value}\n")
        monkeypatch.setattr(machine, "_PROC", tmp_path)

    return confine


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_control_groups(confine, layout):
    confine(*layout)
    assert machine.memory() == (300 * MB, 200 * MB)


def test_a_full_parent_leaves_no_room_under_a_tighter_limit(confine):
    confine(
        "0::/a/b",
        ("/", "cgroup2 none rw"),
        {"a": {"memory.max": 900 * MB, "memory.current": 890 * MB}, "a/b": V2},
    )
    assert machine.memory() == (300 * MB, 10 * MB)


@pytest.mark.parametrize(
    ("variables", "limit"),
    [
        ({"MEM_PER_NODE": "900"}, 900 * MB),
        ({"MEM_PER_CPU": "300", "CPUS_ON_NODE": "2"}, 600 * MB),
        ({"MEM_PER_NODE": "0"}, psutil.virtual_memory().total),
    ],
)
def test_slurm_without_control_groups(tmp_path, monkeypatch, variables, limit):
    monkeypatch.setattr(machine, "_PROC", tmp_path)
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    total, available = machine.memory()
    assert available < total == limit


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these limits")
def test_resource_limits():
    code = f"""
import resource, runpy
memory = runpy.run_path({machine.__file__!r})["memory"]
for kind, limit in [(resource.RLIMIT_AS, {900 * MB}), (resource.RLIMIT_RSS, {600 * MB})]:
    resource.setrlimit(kind, (limit, limit))
    assert 0 < memory().available < memory().total == limit
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_refusals_and_the_cache_follow_the_limit(confine):
    x = da.ones((4000, 4000), chunks=(500, -1))
    assert rp.plan(rp.svd, x, 2).cached
    confine(*LAYOUTS["SLURM, version 2"])
    assert not rp.plan(rp.svd, x, 2).cached
    with pytest.raises(ValueError, match="this machine has 315 MB"):
        checks.fits_machine("it", 301 * MB, "ask for less")


def test_a_local_cluster_follows_the_limit(confine):
    confine("0::/", ("/", "cgroup2 none rw"), {"": {"memory.max": 2**31, "memory.current": 2**31 - 10 * MB}})
    with local_cluster(2) as client:
        assert Capacity.of(dask.base.get_scheduler(scheduler=client)) == Capacity(2, 10 * MB, 1, 2**30)
