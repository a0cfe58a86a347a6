"""`daskrp spectrum`, from every kind of input to every kind of output."""

import csv
import os
import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import daskrp as rp
from tests.cli.support import WRITERS, written
from tests.support import gaussian

NAMES = ["Fp1", "Cz", "Pz", "O1"]
AT_10_HZ = ("--window", 41, "--fs", 100, "--frequencies", 10)


def coherence(x, centre, window):
    """Return the smoothed periodogram's coherence around a Fourier bin, by NumPy."""
    d = np.fft.fft(x, axis=0)[centre - window // 2 : centre + window // 2 + 1]
    f = d.T @ d.conj()
    return abs(f) ** 2 / np.outer(*[f.diagonal().real] * 2)


def pairs(summary):
    return {(edge["source"], edge["target"]): edge["coherence"] for edge in summary["edges"]}


@pytest.fixture
def eeg(daskrp):
    """Four seconds in which O1 follows Fp1 by one step, saved as eeg.csv."""
    x = gaussian((400, 4))
    x[1:, 3] += 3 * x[:-1, 0]
    pd.DataFrame(x, pd.Index(np.arange(400) / 100, name="time"), NAMES).to_csv("eeg.csv")
    return x


def test_from_a_table_to_all_outputs(daskrp, eeg):
    files = ("-o", "s.nc", "--edges", "e.tsv", "--picture", "p.png", "--matrices", "m.zarr")
    summary = daskrp.json("spectrum", "eeg.csv", *AT_10_HZ, "--threshold", "coherence", *files)
    expected = coherence(eeg, 40, 41)[0, 3]
    assert pairs(summary) == {("Fp1", "O1"): pytest.approx(expected)}
    assert summary["edges"][0]["phase"] == pytest.approx(2 * np.pi / 10, abs=0.15)
    assert pd.read_csv("e.tsv", sep="\t").to_dict("records") == [pytest.approx(summary["edges"][0])]
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    for matrices in (rp.load("s.nc"), written("m.zarr")):
        assert matrices.coherence.sel(channel="O1", channel_2="Fp1").item() == pytest.approx(expected)
    told = daskrp.json("info", "s.nc")
    assert (told["kind"], told["channels"], told["frequency_range"]) == ("SpectralResult", 4, [10, 10])
    assert told["settings"]["window"] == 41


@pytest.mark.parametrize("name", ["netcdf4.nc", "v3.zarr", "plain.h5", "fortran.npy"])
def test_the_cells_of_a_grid_are_channels(daskrp, field, name):
    WRITERS[name](field, name)
    summary = daskrp.json("spectrum", name, "-w", 5, "--frequencies", np.pi / 2, "--matrices", "m.nc")
    expected = coherence(field.values.reshape(24, -1), 6, 5)
    assert_allclose(written("m.nc").coherence[0], expected, atol=1e-9)
    assert summary["edges"][0]["coherence"] == pytest.approx(np.triu(expected, 1).max())


@pytest.mark.parametrize(
    "making",
    [("svd", "-o", "made"), ("pca", "-o", "made"), ("sketch", "-o", "made"), ("sketch", "--key=a", "-omade")],
)
def test_a_saved_decomposition_or_sketch(daskrp, eeg, making):
    daskrp.json(*making, "eeg.csv", "--rank", 4)
    summary = daskrp.json("spectrum", "made", *AT_10_HZ, "--columns", "O1,Fp1")
    assert pairs(summary) == {("O1", "Fp1"): pytest.approx(coherence(eeg, 40, 41)[0, 3])}
    assert summary["error_bound"] < 1e-4


def test_a_band_of_data_and_of_an_earlier_result(daskrp, eeg):
    expected = np.mean([coherence(eeg, centre, 9)[0, 3] for centre in range(32, 49)])
    daskrp.json("spectrum", "eeg.csv", "-w", 9, "--fs", 100, "--top", 0, "-o", "all.nc")
    for given in (["eeg.csv", "-w", 9, "--fs", 100], ["all.nc"]):
        summary = daskrp.json("spectrum", *given, "--band", "8,12", "--top", 1)
        assert (summary["frequencies"], pairs(summary)) == (17, {("Fp1", "O1"): pytest.approx(expected)})
        assert daskrp.json("spectrum", *given, "--plan", "-o", "no.nc")["plan"]["passes"] == (len(given) > 1)
    assert not os.path.exists("no.nc")


def test_columns_of_an_array_keep_their_numbers(daskrp, eeg):
    np.save("x.npy", eeg.T)
    summary = daskrp.json("spectrum", "x.npy", *AT_10_HZ, "--sample-dims", 1, "--drop-columns", "1,2")
    assert pairs(summary) == {(0, 3): pytest.approx(coherence(eeg, 40, 41)[0, 3])}


def test_psd_lifts_the_negative_eigenvalues(daskrp):
    np.save("x.npy", gaussian((200, 12)))
    least = []
    for psd in ([], ["--psd"]):
        rough = ("-w", 3, "--frequencies", 1, "--threshold", "coherence", "--level", 0.3)
        daskrp.json("spectrum", "x.npy", *rough, "--matrices", "m.nc", "--overwrite", *psd)
        m = written("m.nc").isel(frequency=0)
        f = (m.density_real + 1j * m.density_imag).values
        assert_allclose(m.coherence, abs(f) ** 2 / np.outer(*[f.diagonal().real] * 2), atol=1e-12)
        least.append(np.linalg.eigvalsh(f)[0])
    assert least[0] < -0.01
    assert least[1] > -1e-12


def test_names_stay_text(daskrp, eeg):
    names = ["=1+2", "[bold]\x1b[2J", "a;@b", "$\\x$"]
    xr.DataArray(eeg, {"channel": names}, ("time", "channel"), "v").to_netcdf("x.nc")
    done = daskrp("spectrum", "x.nc", "-w", 41, "--band", "1,1.1", "--edges", "e.csv", "--picture", "p.svg")
    assert r"[bold]\x1b[2J" in done.stdout
    rows = list(csv.DictReader(Path("e.csv").read_text().splitlines()))
    assert {row[end] for row in rows for end in ("source", "target")} == {
        "'=1+2",
        r"[bold]\x1b[2J",
        *names[2:],
    }
    assert '"a;@b"' in Path("e.csv").read_text()


def test_fmri_regions_pair_with_their_twins(daskrp):
    shutil.copy(Path(find_spec("nitime").origin).parent / "data" / "fmri_timeseries.csv", "fmri.csv")
    slow = ("--fs", 1 / 1.89, "--band", "0.01,0.1", "--threshold", "coherence")
    summary = daskrp.json(
        "spectrum", "fmri.csv", "-w", 15, *slow, "--drop-columns", "WM,Vent,Brain", "--top", 3
    )
    assert [(a[0] + b[0], a[1:] == b[1:]) for a, b in pairs(summary)] == [("LR", True)] * 3


def test_mistakes_are_named_before_anything_is_written(daskrp, eeg):
    lines = Path("eeg.csv").read_text().splitlines(keepends=True)
    Path("gap.csv").write_text("".join(lines[:50] + lines[51:]))
    Path("e.csv").touch()
    rp.DenseMap(4, 2).save("map.nc")
    for arguments, code, message in [
        ("eeg.csv", 2, "--window"),
        ("eeg.csv -w 300 --plan", 1, "--window 300 is too long"),
        ("eeg.csv -w 9 --band 8,12", 1, "out of range"),
        ("eeg.csv -w 9 --band 8", 2, "2 numbers"),
        ("eeg.csv -w 9 --band 1,2 --frequencies 1", 2, "not both"),
        ("eeg.csv -w 9 --level 0.5 --plan", 1, "needs a threshold"),
        ("eeg.csv -w 9 --psd", 2, "--matrices"),
        ("eeg.csv -w 9 -o s.nc --edges e.csv", 1, "--overwrite"),
        ("eeg.csv -w 9 --edges eeg.csv --overwrite", 1, "would change the input"),
        ("eeg.csv -w 9 --picture p.doc", 1, ".png"),
        ("eeg.csv -w 9 -o s.nc --matrices s.nc", 1, "part them"),
        ("gap.csv -w 9", 1, "from 0.48 to 0.5"),
        ("gap.csv -w 9", 1, "--drop-columns"),
        ("map.nc -w 9", 1, "is a DenseMap"),
        ("eeg.csv map.nc -w 9", 1, "give it alone"),
    ]:
        assert message in daskrp.error("spectrum", *arguments.split(), code=code)


def test_info_on_a_kind_without_figures_of_its_own(daskrp):
    pair = rp.balance(gaussian((9, 4)), gaussian((7, 4)), 3)
    pair.save("pair.nc")
    assert daskrp.json("info", "pair.nc")["description"] == repr(pair)


def test_a_time_column_in_seconds_checks_fs(daskrp, eeg):
    pd.DataFrame(eeg, pd.Index(10 * np.arange(400), name="Time (ms)"), NAMES).to_csv("ms.csv")

    def told(*options):
        return daskrp("spectrum", "ms.csv", "--window", 9, *options).stderr

    assert told() == told("--fs", 100) == ""
    assert "100 Hz, but without fs" in told("--band", "1,3")
    assert "100 Hz, but fs is 250" in told("--fs", 250)
