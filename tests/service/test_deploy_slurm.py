"""deploy/slurm.py, with an `sbatch` that runs each job script here under bash."""

import contextlib
import re
import shlex
import stat
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.service.deployments import (
    DEPLOY,
    PATIENCE,
    assert_serves,
    environment,
    family,
    ports,
    run,
    running,
    succeeds,
)

SLURM = sys.executable, DEPLOY / "slurm.py", "--interface=lo", "--dashboard-port=0"


@pytest.fixture
def shared(tmp_path):
    (tmp_path / "shared home").mkdir()
    return tmp_path / "shared home"


def with_commands(folder, **scripts):
    """Return an environment in which the shell scripts are commands."""
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\ncd {shlex.quote(str(folder))}\n{script}\n")
        (folder / name).chmod(0o755)
    return environment(PATH=f"{folder}:{environment()['PATH']}", HOME=folder)


def test_jobs_join_and_are_cancelled(tmp_path, shared):
    env = with_commands(
        tmp_path, sbatch='cp "$1" job.sh; echo "Submitted batch job 17"', scancel='echo "$@" > cancelled'
    )
    options = "--cores=2", "--memory=2GB", "--queue=short", "--account=lab", "--shared", shared
    with contextlib.ExitStack() as stack:
        slurm = stack.enter_context(running(*SLURM, *options, env=env, cwd=tmp_path, stdout=subprocess.PIPE))
        export = next(line for line in slurm.stdout if "export" in line)
        config = Path(shlex.split(export)[1].partition("=")[2])
        job = stack.enter_context(running("bash", tmp_path / "job.sh"))

        report = assert_serves(yaml.safe_load(config.read_text())["scheduler-address"], config.parent, 2)
        assert (report.threads, report.memory) == (2, pytest.approx(2e9, rel=0.01))
        assert len(ports([*family(slurm.pid), *family(job.pid)])) == 2 + 2 * 3
        directives = re.findall("#SBATCH (.*)", (tmp_path / "job.sh").read_text())
        assert {"-p short", "-A lab", "--cpus-per-task=2", "--mem=2G"} <= set(directives)
        succeeds("shellcheck", tmp_path / "job.sh")
        keys = [
            file for file in tmp_path.rglob("*") if file.is_file() and b"PRIVATE KEY" in file.read_bytes()
        ]
        assert {(key.parent, stat.S_IMODE(key.stat().st_mode)) for key in keys} == {(config.parent, 0o600)}

        slurm.terminate()
        assert slurm.wait(PATIENCE) == 0
    assert (tmp_path / "cancelled").read_text() == "17\n"
    assert not list(shared.iterdir())


def test_a_refused_job_is_an_error(tmp_path, shared):
    done = run(
        *SLURM, "--shared", shared, env=with_commands(tmp_path, sbatch="echo 'Invalid account' >&2; exit 1")
    )
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1), done.stderr
    assert "Invalid account" in done.stderr
    assert not list(shared.iterdir())
