import csv
import errno
import gzip
import json
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchflimo.io import DataFileError
from torchflimo.io._write import write_table

TABLE = {"dataset": ["=1+1", "-3", "@a"], "-s": [-0.1, np.nan, 1 / 3]}
CSV = "dataset,'-s\n'=1+1,-0.1\n-3,\n'@a,0.3333333333333333\n"


def test_names_are_never_formulas_and_numbers_stay_numbers(capsys):
    write_table(TABLE)
    assert capsys.readouterr().out == CSV


def test_the_name_chooses_the_format(tmp_path):
    for name in ("a.csv.gz", "a.tsv", "a.JSON"):
        write_table(TABLE, tmp_path / name)
    assert gzip.decompress((tmp_path / "a.csv.gz").read_bytes()).decode() == CSV
    assert (tmp_path / "a.tsv").read_text() == CSV.replace(",", "\t")
    assert json.loads((tmp_path / "a.JSON").read_text()) == [
        {"dataset": "=1+1", "-s": -0.1},
        {"dataset": "-3", "-s": None},
        {"dataset": "@a", "-s": 1 / 3},
    ]
    with pytest.raises(DataFileError, match=r"not written as \.xlsx"):
        write_table(TABLE, tmp_path / "a.xlsx")


def test_a_long_table_has_one_header(capsys):
    write_table({"i": np.arange(45_000)})
    assert capsys.readouterr().out.split() == ["i", *map(str, range(45_000))]


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(DataFileError, match="No space left"):
        write_table(TABLE, path)
    assert (os.listdir(tmp_path), path.read_text()) == (["a.csv"], "old")


@given(st.lists(st.text('=+-@ \t\r\n",aé', min_size=1), min_size=1))
def test_any_name_stays_one_harmless_cell(tmp_path_factory, names):
    path = tmp_path_factory.getbasetemp() / "names.csv"
    write_table({"name": names, "x": -1.5}, path)
    with open(path, newline="", encoding="utf-8") as stream:
        rows = list(csv.reader(stream))[1:]
    assert [row[1] for row in rows] == ["-1.5"] * len(names)
    assert not any(row[0].lstrip().startswith(("=", "+", "-", "@")) for row in rows)
