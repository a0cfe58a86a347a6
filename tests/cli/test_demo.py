import sys

import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from PIL import Image

from daskrp.cli import main
from daskrp.cli.commands.demo import _check, _save


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("photo.png", "did not make it"),
        ("notes.png", "did not make it"),
        ("picture.pdf", "end its name in .png"),
        ("nowhere/picture.png", "does not exist"),
    ],
)
def test_an_unfit_output_is_refused_before_any_work(tmp_path, name, message):
    Image.new("RGB", (2, 2)).save(tmp_path / "photo.png")
    (tmp_path / "notes.png").write_text("not a picture")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = CliRunner().invoke(main, ["demo", "--output", str(tmp_path / name)])
    assert done.exit_code == 1
    assert message in done.output
    assert len(done.output.splitlines()) == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_overwrite_replaces_any_file(tmp_path):
    (path := tmp_path / "notes.png").write_text("not a picture")
    _check(path, overwrite=True)
    _save(Figure(), path)
    assert path.read_bytes().startswith(b"\x89PNG")


def test_the_summary_fits_in_the_list_of_commands():
    assert "Find El Niño in real sea temperatures.\n" in CliRunner().invoke(main, ["--help"]).output


@pytest.mark.parametrize("module", ["iris_sample_data", "netCDF4", "matplotlib"])
def test_a_missing_extra_names_its_install_command(daskrp, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    message = daskrp.error("demo")
    assert module in message
    assert 'pip install ".[demo]"' in message
