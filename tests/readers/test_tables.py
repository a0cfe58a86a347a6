"""CSV and TSV as people save them: each gives the right values, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import os
import re
import tempfile
import tracemalloc
import warnings
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import daskrp as rp
from daskrp.readers.inputs import Inputs
from daskrp.readers.table import spool, text
from tests.cli.support import assert_projects
from tests.support import gaussian

NAMES = ["Fp1", "Région", "Cz"]
VALUES = (gaussian((14, 3)) * [1, 3000, 0.1]).round(4)
FRAME = pd.DataFrame(VALUES, columns=NAMES)
SECONDS = np.arange(14) / 4
DAYS = pd.date_range("2024-01-01", periods=14)
HOURS = pd.date_range("2024-03-09 18:00", periods=14, freq="h")


def csv(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def first(name, column, frame=FRAME):
    return pd.concat([pd.Series(column, name=name), frame], axis=1)


def with_line(number, line, table=None):
    """Return the table with one more line, which gets this number."""
    lines = (table or csv()).splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :], ""])


def zipped(data, names=("a.csv",)):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


def saved_by_numpy(**options):
    np.savetxt(buffer := io.StringIO(), VALUES, **options)
    return buffer.getvalue()


GROUPED = csv(FRAME.map("{:,.4f}".format), sep=";")
GERMAN = GROUPED.translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Return a function that gives a table's array, having checked that it warns as expected."""
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 150)  # so that blocks end in all sorts of places

    def read(content, warns=None, **settings):
        (path := tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True, action="always") as caught:
            x = rp.open(path, **settings).load()
        said = [str(each.message) for each in caught]
        assert [warns in each for each in said] == [True] if warns else not said, said
        return x

    return read


def cases(names, table):
    return pytest.mark.parametrize(names, table.values(), ids=table)


@cases(
    "content",
    {
        "plain": csv(),
        **{name: csv().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
        **{f"end {end!r}": csv(lineterminator=end) for end in ("\r\n", "\r", "\r\r\n", ",\n")},
        **{f"delimiter {mark!r}": csv(sep=mark) for mark in "\t;| "},
        **{pack.__module__: pack(csv().encode()) for pack in (gzip.compress, bz2.compress, lzma.compress)},
        "zip": zipped(csv()),
        "aligned": FRAME.to_string(index=False) + "\n",
        "spaces": csv().replace(",", " , "),
        "quotes": csv(quoting=1),
        "sep line": "sep=;\n" + csv(sep=";"),
        "decimal comma": csv(sep=";", decimal=","),
        "decimal comma in quotes": csv(decimal=","),
        "thousands": GROUPED,
        "thousands points": GERMAN,
        "thousands spaces": GERMAN.replace(".", "\u202f"),
        "minus sign": csv().replace("-", "−"),
        "comments": '# 5" disk\n#\n' + with_line(5, "# pause"),
        "blank lines": "\n" + with_line(4, "  ") + ",,\n\n",
        "delimiter ends only rows": csv(lineterminator=",\n").replace("Cz,", "Cz"),
        "savetxt": saved_by_numpy(header=",".join(NAMES), delimiter=","),
    },
)
def test_forms_of_one_table(read, content):
    x = read(content)
    assert (x.dims, list(x.coords), list(x.channel)) == (("time", "channel"), ["channel"], NAMES)
    np.testing.assert_array_equal(x, VALUES)


@cases(
    ("content", "warning"),
    {
        "title": ("Run 7 at rest\n\n" + csv(), "--skip-lines 1"),
        "padded titles": ("Run 7,,\n,,\n2024,,\n" + csv(), "--skip-lines 1-3"),
        "setting": ("rate,250\n" + csv(FRAME.assign(index=range(14))), "--skip-lines 1"),
        "remarks": (csv(FRAME.assign(remark='a, "b"\nc')), "no channels: 'remark'"),
        "bare delimiters": (with_line(6, ",,"), "line 6: rows that are empty"),
        "overflow": (with_line(2, "####,1.5,2"), "line 2: rows that are empty, or start with #"),
        "no last line break": (csv()[:-1], "line 15: no line break follows"),
        "4wd": (csv(FRAME.assign(drive=["4wd", "2wd"] * 7, age="10-20")), "'drive', 'age'"),
        "calendar": (csv(FRAME.assign(Year=2000, Month=[*range(1, 13), 1, 2])), "'Year', 'Month'"),
    },
)
def test_what_is_left_out_is_told(read, content, warning):
    np.testing.assert_array_equal(read(content, warning), VALUES)


@cases(
    ("content", "times"),
    {
        "pandas' index": (csv(index=True), np.arange(14)),
        "its index saved twice": (csv(first("Unnamed: 0", range(14)), index=True), np.arange(14)),
        "R's write.table": (csv(FRAME.rename(str), index=True, index_label=False, quoting=2), np.arange(14)),
        **{name: (csv(first(name, SECONDS)), SECONDS) for name in ("Time (s)", "time_ms", "t", "Sample")},
        "index and time": (csv(FRAME.assign(time=SECONDS), index=True), SECONDS),
        "ISO": (csv(first("when", HOURS)), HOURS),
        "summer time": (csv(first("", HOURS.tz_localize("UTC").tz_convert("America/New_York"))), HOURS),
        "clock": (csv(first("at", [f"0:01:{s:05.2f}" for s in SECONDS])), 60 + SECONDS),
        "date and clock": (csv(first("Date", HOURS.date, first("Time", HOURS.time))), HOURS),
        **{
            form: (csv(first("day", DAYS), date_format=form), DAYS)
            for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y")
        },
    },
)
def test_a_time_is_no_channel(read, content, times):
    x = read(content)
    np.testing.assert_array_equal(x.time, times)
    np.testing.assert_array_equal(x, VALUES)


@cases(
    ("content", "message", "option"),
    {
        "code page": (csv().encode("cp1252"), "line 1: the byte 0xe9", {"encoding": "cp1252"}),
        "units": (with_line(2, "µV,µV,µV"), "--skip-lines 2", {"skip_lines": [(2, 2)]}),
        "some units": (with_line(2, ",1/s,"), "--skip-lines 2", {"skip_lines": [(2, 2)]}),
        "total": (csv() + "Total,1,2\n", "line 16: 'Total' in the column 'Fp1'", {"skip_lines": [(16, 16)]}),
        "short row": (with_line(9, "1,2"), "line 9: '1,2' starts a row of 2", {"skip_lines": [(9, 9)]}),
        "long row": (with_line(9, "1,2,3,4"), "line 9", {"skip_lines": [(9, 9)]}),
        "short first row": (with_line(2, "1,2"), "line 2", {"skip_lines": [(2, 2)]}),
        "bad first row": (with_line(2, "x,y,1.5"), "line 2", {"skip_lines": [(2, 2)]}),
        "header again": (with_line(9, ",".join(NAMES)), "line 9: 'Fp1'", {"skip_lines": [(9, 9)]}),
        "error cell": (with_line(3, "#DIV/0!,1,2"), "line 3: '#DIV/0!'", {"skip_lines": [(3, 3)]}),
        "infinity": (with_line(3, "1,1e999,2"), "'Région' is not finite", {"skip_lines": [(3, 3)]}),
        "open quote": (with_line(3, '1,"2,3'), "line 3: a quotation mark", {"skip_lines": [(3, 3)]}),
        "mixed marks": (with_line(3, "1;2.5;3", GERMAN), "'2.5'.*--decimal", {"skip_lines": [(3, 3)]}),
        "ramp": (csv(first("x", SECONDS)), "'x' runs in equal steps", {"time_column": "x"}),
        "ramp, no header": (csv(first("x", SECONDS), header=False), "--time-column", {"time_column": "0"}),
        "same name": (csv(FRAME.iloc[:, [0, 1, 2, 0]]), "0 and 3 .* 'Fp1'", {"drop_columns": ["3"]}),
        "with a unit": (csv(FRAME.assign(u="12 mV")), "'12 mV'", {"columns": ["Fp1,1", "Cz"]}),
        **{
            row: (with_line(2, row), r"line 2: .*191.74.* minus sign first", {"skip_lines": 2})
            for row in ("(191.74),1.5,2.5", "1.5,191.74-,2.5", "(191.74),(1.5),2.5-")
        },
        "no header, (5)": (with_line(1, "(5),1.5,2.5", csv(header=False)), "as in -5", {"skip_lines": [1]}),
        "money": (csv(FRAME.assign(u="$5")), r"'\$5'", {"drop_columns": "u"}),
        "header 0,1,2": (csv(pd.DataFrame(VALUES)), "'0,1,2' may be a header", {"header": True}),
        "header of depths": (csv(header=[0.5, 1.0, 1.5]), "--header", {"header": True}),
        "header of codes": (csv(header=[17, 1002, 53]), "--header", {"header": True}),
        "day or month": (
            csv(first("day", HOURS), date_format="%d/%m/%Y %H:%M"),
            "'09/03/2024 18:00' may have the day or the month first.*'%d/%m/%Y %H:%M'",
            {"date_format": "%d/%m/%Y %H:%M"},
        ),
        "short years": (
            csv(first("day", DAYS), date_format="%d/%m/%y"),
            "'01/01/24'.*--date-format",
            {"date_format": "%d/%m/%y"},
        ),
    },
)
def test_the_message_names_the_cause_and_its_option_works(read, content, message, option):
    with pytest.raises(OSError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **option), VALUES)


@cases(
    ("content", "message"),
    {
        "cut in a row": (csv()[:-12], "line 15: .* seems cut short"),
        "cut gzip": (gzip.compress(csv().encode())[:-9], "is cut short or damaged"),
        "zeros after a crash": (csv() + "1,2,3\n" * 800 + "1,2,3\0\0\n", "zero bytes"),
        "only a header": ("a,b\n", "no rows of numbers"),
        "decimal commas split": ("a,b\n1,5,2,25\n-3,5,4,75\n", "2 names, and line 2 has 4 cells"),
        "one column of them": ("a\n7,5\n3,25\n9,1\n", "decimal commas"),
        "workbook": (zipped("", ["[Content_Types].xml"]), "save the sheet as CSV"),
        "archive": (zipped(csv(), ["a.csv", "b.csv"]), re.escape("zip://*.csv::")),
        "picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "it is not text"),
    },
)
def test_what_cannot_be_read(read, content, message):
    with pytest.raises(OSError, match=message):
        read(content)


def test_a_first_row_of_numbers_is_data(read):
    for content in (csv(header=False), saved_by_numpy()):
        x = read(content)
        assert list(x.channel) == ["0", "1", "2"]
        np.testing.assert_array_equal(x, VALUES)
    np.testing.assert_array_equal(read("0,0,0\n" + csv(header=False))[1:], VALUES)
    np.testing.assert_array_equal(read(csv(first("day", DAYS), header=False)), VALUES)
    np.testing.assert_array_equal(read("0,1,2\n5,3,4\n", header=False), [[0, 1, 2], [5, 3, 4]])
    for indexed in (csv(pd.DataFrame(VALUES), index=True), csv(first("time", SECONDS, pd.DataFrame(VALUES)))):
        np.testing.assert_array_equal(read(indexed), VALUES)


def test_a_mark_that_can_be_read_both_ways(read):
    for content in ("a;b\n1.234;7\n", "a\tb\n1,234\t7\n", 'a,b\n"1,234",7\n'):
        with pytest.raises(OSError, match=r"line 2: the mark in '1.234' .* --decimal"):
            read(content)
        assert {read(content, decimal=mark).item(0) for mark in ".,"} == {1.234, 1234}
    assert read("a\tb\n1.234\t7\n", "--decimal").item(0) == 1.234
    with pytest.raises(OSError, match="line 402: '1,234'"):  # after the lines that tell the layout
        read("a\tb\n" + "1\t2\n2\t1\n" * 200 + "1,234\t7\n")
    with pytest.raises(OSError, match=r"line 402: '1\.5'"):
        read("a;b\n" + "1;2\n2;1\n" * 200 + "1.5;2.5\n" * 99)


@pytest.mark.parametrize("minus", ["-", "−"], ids=["by pandas", "cell by cell"])
def test_missing_values_and_small_ones(read, minus):
    content = f"a,b\n{minus}1,0.00000000000000123456789\nNA,\n#N/A,n/a\n-999.0,?\n"
    x = read(content, "line 3: the column 'a' has no value here (6 missing", na_values=["-999", "?"])
    np.testing.assert_array_equal(x, [[-1, 1.23456789e-15], *[[np.nan] * 2] * 3])


def test_values_that_seem_no_measurements_are_told(read):
    read(with_line(4, "1,2,-999"), "--na-values -999")
    read(csv(first("x", np.arange(14.0) ** 2)), "'x' only rises")
    read(csv(pd.concat([FRAME, FRAME.sum().to_frame().T])), "line 16: this row holds the sums")
    read(csv(first("index", VALUES[::-1, 0])), "though it does not rise")
    assert list(read(csv(first("T", VALUES[::-1, 0]))).channel) == ["T", *NAMES]
    assert list(read(csv(first("time", SECONDS)), time_column="none").channel) == ["time", *NAMES]


def test_a_large_table_goes_through_a_file_that_is_removed(daskrp, monkeypatch, tmp_path):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 2**15)
    monkeypatch.setattr(spool, "MEMORY_BYTES", 2**15)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    x = gaussian((16000, 20)).round(2)
    np.savetxt("x.csv", x, "%.2f", ",")
    tracemalloc.start()
    with closing(Inputs("x.csv")):
        peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert_projects(daskrp, x, "x.csv", "--chunks", "7000,12")
    with open("x.csv", "a") as file:
        file.write("1,2\n")
    assert "line 16001" in daskrp.error("svd", "x.csv", "-r", 1)
    assert sorted(os.listdir()) == ["x.csv", "y.out.nc"]


def test_the_commands_take_tables_and_their_options(daskrp, tas):
    frame = first("when", DAYS)
    Path("b.csv").write_text(csv(frame[:6]), "cp1252")
    Path("a.csv").write_text(csv(frame[6:], sep="\t"), "cp1252")
    y = assert_projects(daskrp, VALUES[:, [2, 0]], "?.csv", "--encoding", "cp1252", "--columns", "Cz,Fp1")
    np.testing.assert_array_equal(y.time, DAYS)
    told = daskrp.json("info", "a.csv", "--encoding", "cp1252", "--drop-columns", "Cz")["read_as"]
    assert (told["time_column"], told["channels"], told["left_out"]) == (["when"], NAMES[:2], ["Cz"])
    assert "such as when, Fp1" in daskrp.error("info", "a.csv", "--encoding", "cp1252", "--columns", "fp1")
    assert "not CSV" in daskrp.error("svd", "tas.nc", "-r", 1, "--no-header", code=2)
    for wrong in ("--encoding=hex", "--skip-lines=0", "--delimiter=ab", "--date-format=dd/mm"):
        assert wrong.partition("=")[0] in daskrp.error("info", "a.csv", wrong, code=2)


def test_the_tables_of_a_series_are_matched_by_name(daskrp):
    FRAME[:6].to_csv("a.csv", index=False)
    FRAME[6:].iloc[:, [1, 2, 0]].to_csv("b.csv", index=False)
    found = daskrp.json("svd", "a.csv", "b.csv", "-r", 3)["singular_values"]
    np.testing.assert_allclose(found, np.linalg.svd(VALUES, compute_uv=False))
    FRAME[6:].drop(columns="Cz").to_csv("b.csv", index=False)
    assert "only one has 'Cz'" in daskrp.error("svd", "a.csv", "b.csv", "-r", 2)
