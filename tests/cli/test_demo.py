import subprocess
import sys

import pytest

import daskrp as rp


def run(*arguments, folder):
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, cwd=folder, timeout=200
    )


def test_the_demo_runs_from_any_folder(tmp_path):
    done = run("-m", "daskrp", "demo", folder=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    for text in (
        "Met Office",
        "ranks",
        "passes",
        "error",
        "compression",
        "time",
        "189099.17, 499.56, 215.21",
    ):
        assert text in done.stdout


@pytest.mark.parametrize("module", ["iris_sample_data", "netCDF4"])
def test_a_missing_extra_names_its_install_command(tmp_path, module):
    script = f"import sys; sys.modules[{module!r}] = None; from daskrp.cli import main; main(['demo'])"
    done = run("-c", script, folder=tmp_path)
    assert done.returncode == 1
    assert module in done.stderr
    assert 'pip install ".[demo]"' in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_version(tmp_path):
    assert rp.__version__ in run("-m", "daskrp", "--version", folder=tmp_path).stdout
