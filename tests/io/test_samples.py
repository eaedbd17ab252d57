import datetime
import gzip
import pickle

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchflimo.io import DataFileError, _table, read_samples

nan = np.nan
CLEAN = "site,x\nnorth,1.5\nsouth,-0.25\neast,1200\nwest,4\n"
VALUES = [[1.5, -0.25, 1200, 4]]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("samples") / "data.csv"

    def read(content, *args, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_samples(path, *args, **options)

    return read


SAVED_AGAIN = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.replace("north", "forêt").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands points": "site;x\na;1,5\nb;-0,25\nc;1.200\nd;4",
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands spaces": CLEAN.replace("1200", "1\u202f200"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "case and spaces": CLEAN.upper().replace(",", " , "),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "empty rows": CLEAN.replace("\n", "\n,\n  \n"),
    "title": "Weights, 2024 season\n\n" + CLEAN,
    "padded title": "Weights,\n,\n" + CLEAN,
    "comments": "# by me, in 2024\n" + CLEAN + "# the end\n",
    "units": CLEAN.replace("x\n", "x\n(name),(kg)\n"),
    "units and a dash": CLEAN.replace("x\n", "x\n-,[kg]\n"),
    "group names": "where,what\n" + CLEAN,
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "row numbers of R": '"","x"\n"1",1.5\n"2",-0.25\n"3",1200\n"4",4\n',
    "one column of decimal commas": "x\n1,5\n-0,25\n1200\n4\n",
    "title above one column": 'Report\n""\nx\n1.5\n-0.25\n1200\n4\n',
    "no header": "1.5\n-0.25\n1200\n4\n",
    "header of numpy.savetxt": "# x\n1.5\n-0.25\n1200\n4\n",
}


@pytest.mark.parametrize("way", SAVED_AGAIN)
def test_a_file_saved_another_way_gives_the_same_values(read, way):
    assert_array_equal(read(SAVED_AGAIN[way]).values, VALUES)


@pytest.mark.parametrize(
    ("content", "options", "line", "cause"),
    [
        ("a,b\n1,2\n3,4\n", {}, 1, "several columns"),
        ("1,5\n2,25\n", {}, None, "decimal commas"),
        ("a,b\n1,2\n", {"column": "c"}, 1, "no column 'c'"),
        ("a,A \n1,2\n", {"column": " a"}, 1, "2 columns are named"),
        ("x\n1\n2\nabout 3\n4\n", {}, 4, "'about 3'"),
        ("x\n<0.5\n1\n2\n", {}, 2, "'<0.5'"),
        ("x\nlost\n1\n2\n", {"column": "x"}, 2, "'lost'"),
        ("x\n-Inf\n1\n2\n", {}, 2, "'-Inf'"),
        ("x\nabout 1\n2\n3\n", {}, 2, "'about 1'"),
        ("year\n1960\n1961\n", {}, 1, "no column of values"),
        ("x\n1\ninf\n", {}, 3, "not a finite number"),
        ("x\n1\n1e999\n", {}, 3, "not a finite number"),
        ("x\n1\n1_2\n", {}, 3, "'1_2'"),
        ("x\n1\n10²\n", {}, 3, "not a finite number"),
        ("x\n1\n#DIV/0!\n", {}, 3, "#DIV/0!"),
        ("s;x\na;922\nb;1.972\n", {}, 3, "decimal or a thousands mark"),
        ("s\tx\na\t922\nb\t1.972\n", {}, 3, "decimal or a thousands mark"),
        ('s,x\na,922\nb,"1,972"\n', {}, 3, "decimal or a thousands mark"),
        ("s;x\na;0.5\nb;0.25\nc;1,5\n", {}, 4, "one decimal mark"),
        ("s,x\na,1\nb,2,5\nc,3\n", {}, 3, "3 cells"),
        ("s x y\na 1 2\nb 3\nc 4 5\n", {"column": "x"}, 3, "2 cells"),
        ('x,s\n1,a\n2,"b\n3,c\n', {}, 3, "never ends"),
        (CLEAN + "Total,1205.25\n", {}, 6, "summary"),
        ("dataset,x\na,1\n,2\n", {}, 3, "empty here"),
        ("s,x\na,NA\nb,\n", {"column": "x"}, None, "no numbers"),
        ("", {}, None, "empty"),
        ("x\n", {}, None, "no rows"),
        (b"x\n1\n\0\0\0\0", {}, 3, "binary"),
        (b"\xd0\xcf\x11\xe0rest", {}, None, "xls"),
        (b"PK\x03\x04rest", {}, None, "no intact"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, None, "cut short"),
        (b"x\n1\n\xff\n", {"encoding": "utf-8"}, 3, "not valid utf-8"),
        ("x\n1\n", {"encoding": "hex"}, None, "no known encoding"),
        ("x\n1\n\n2\n", {"series": True}, 3, "gap"),
        ("t,x\n1,5\n2,6\n1,7\n", {"series": True}, 4, "repeats that of line 2"),
        ("t,x\n1,5\n,6\n3,7\n", {"series": True}, 3, "missing"),
        ("t,x\n0,5\n2,6\n5,7\n", {"series": True}, 4, "not evenly spaced"),
        ("year,x\n1960,5\n1961,6\n19620,7\n", {"series": True}, 4, "leaps"),
        ("date,x\n01/02/2024,5\n02/02/2024,6\n", {"series": True}, 2, "year first"),
        ("year,month,x\n1,1,5\n1,2,6\n", {"series": True}, 1, "may hold the times"),
    ],
)
def test_a_wrong_or_ambiguous_file_is_refused_at_its_line(read, content, options, line, cause):
    with pytest.raises(DataFileError, match=cause) as caught:
        read(content, **options)
    assert caught.value.line == line
    assert "data.csv" in str(caught.value)


def test_a_missing_file_is_the_same_error_and_survives_pickling(tmp_path):
    with pytest.raises(DataFileError, match="no such file") as caught:
        read_samples(tmp_path / "absent.csv")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_the_decimal_mark_settles_an_ambiguous_file(read):
    text = "s;x\na;922\nb;1.972\n"
    assert_array_equal(read(text, decimal=".").values, [[922, 1.972]])
    assert_array_equal(read(text, decimal=",").values, [[922, 1972]])
    assert_array_equal(read("1,5\n2,25\n", decimal=",").values, [[1.5, 2.25]])


def test_a_late_value_settles_the_decimal_mark_of_a_streamed_file(read):
    samples = read("s;x\n" + "a;1.500\n" * 110_000 + "a;0,5\n")
    assert samples.values[0, [0, -2, -1]].tolist() == [1500, 1500, 0.5]


@pytest.mark.parametrize("missing", ["NA", "n/a", "NaN", "null", "-", ".", "?", "#N/A", '""'])
def test_a_sample_drops_a_missing_value_and_a_series_keeps_its_place(read, missing):
    text = f"x\n1\n{missing}\n3\n"
    sample, series = read(text), read(text, series=True)
    assert_array_equal(sample.values, [[1, 3]])
    assert sample.notes == ("Dropped 1 missing value from 'x'.",)
    assert_array_equal(series.values, [[1, nan, 3]])
    assert series.lengths.tolist() == [3]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("a,b\n1,4\n2,5\n3\n", {"wide": "columns"}),
        ("c,b,a\n0,4,1\n0,5,2\n0,,3\n", {"column": ["a", "b"]}),
        ("dataset,1,2,3\na,1,2,3\nb,4,5,\n", {"wide": "rows"}),
        ("a,1,2,3\nb,4,5\n", {"wide": "rows"}),
        ("dataset,value\na,1\nb,4\na,2\nb,5\na,3\n", {}),
        ("x,site\n1,a\n2,a\n3,a\n4,b\n5,b\n", {"by": "site"}),
        ("series,t,x\na,3,3\nb,8,5\na,1,1\nb,7,4\na,2,2\n", {"series": True}),
    ],
)
def test_wide_and_long_tables_of_unequal_lengths_agree(read, content, options):
    samples = read(content, **options)
    assert samples.names == ("a", "b")
    assert samples.lengths.tolist() == [3, 2]
    assert_array_equal(samples.values, [[1, 2, 3], [4, 5, nan]])


@pytest.mark.parametrize(
    "times",
    [
        (1963, 1960, 1961),
        (0.3, 0, 0.1),
        ("2024-01-22", "2024-01-01", "2024-01-08"),
        ("2024/04/30", "2024/01/31", "2024/02/29"),
        ("2023-05-02", "2020-04-28", "2021-05-11"),
    ],
)
def test_a_series_is_sorted_and_skipped_times_are_gaps(read, times):
    samples = read("time,x\n{},7\n{},5\n{},6\n".format(*times), series=True)
    assert_array_equal(samples.values, [[5, 6, nan, 7]])
    assert "The time in column 'time' skips 1 step." in samples.notes


@pytest.mark.parametrize(
    "times", [(1963, 1960, 1961), ("2024-04-01", "2024-01-01", "2024-02-01")], ids=str
)
def test_rows_are_sorted_by_the_times_in_their_header(read, times):
    text = "site,{},{},{}\na,7,5,6\nb,3,1,2\n".format(*times)
    samples = read(text, wide="rows", by="site", series=True)
    assert_array_equal(samples.values, [[5, 6, nan, 7], [1, 2, nan, 3]])
    with pytest.raises(ValueError, match="in the header"):
        read(text, wide="rows", time="site")


def test_a_series_may_start_with_a_gap(read):
    assert_array_equal(read('x\n""\n1\n2\n', series=True).values, [[nan, 1, 2]])


def test_a_table_that_would_fill_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(_table, "MOST_CELLS", 5)
    with pytest.raises(DataFileError, match=r"2 data sets of up to 3 values would take \d+ GB"):
        read("dataset,x\na,1\na,2\na,3\nb,4\n")


def test_whatever_is_skipped_is_noted(read):
    notes = " ".join(read(b"Title\n\nsite,x\n\xe9,1\n# remark\nb,-999\nc,NA\n").notes)
    for words in ("Windows-1252", "'Title'", "'site'", "1 comment line", "-999", "1 missing"):
        assert words in notes


def test_one_name_in_mixed_encodings_is_one_data_set(read):
    rows = ["dataset,x\nlé,1\n".encode(), "lé,2\n".encode("cp1252"), "le\u0301,3\n".encode()]
    assert read(b"".join(rows)).names == ("lé",)


def test_a_workbook_is_read_by_sheet(tmp_path):
    book = openpyxl.Workbook()
    day = datetime.date(2024, 1, 1)
    for row in (["Counts"], [], ["Date", "y"], [day.replace(day=3), 1.234], [day, 5]):
        book.active.append(row)
    book.active.append([day.replace(day=2), None])
    book.create_sheet("Read me", 1).append(["Counted at dawn"])
    book.save(path := tmp_path / "book.xlsx")
    assert_array_equal(read_samples(path, series=True).values, [[5, nan, 1.234]])

    other = book.create_sheet("Other")
    for row in (["y"], [1], ["=A2+1"]):
        other.append(row)
    book.save(path)
    with pytest.raises(DataFileError, match="several sheets"):
        read_samples(path)
    with pytest.raises(DataFileError, match=r"line 3.*no stored value"):
        read_samples(path, sheet="other")


def test_text_in_a_workbook_is_read_as_in_a_text_file_and_numbers_as_stored(tmp_path):
    book = openpyxl.Workbook()
    for row in (["dataset", "x"], ["l\xe9", -1.234], ["le\u0301", "1.500"], ["l\xe9", 2.5e-7]):
        book.active.append(row)
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(DataFileError, match=r"line 3.*decimal or a thousands mark"):
        read_samples(path)
    assert_array_equal(read_samples(path, decimal=",").values, [[-1.234, 1500, 2.5e-7]])
    assert_array_equal(read_samples(path, decimal=".").values, [[-1.234, 1.5, 2.5e-7]])


@given(
    columns=st.lists(
        st.lists(st.none() | st.floats(allow_nan=False, allow_infinity=False), max_size=6),
        min_size=1,
        max_size=3,
    ),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Données\n", "# a remark, with 2 cells\n\n"]),
    missing=st.sampled_from(["", "NA", "nan"]),
)
def test_any_long_table_comes_back_exactly(
    read, columns, marks, encoding, line_end, title, missing
):
    separator, decimal = marks
    columns = [[*column, 0.5] for column in columns]
    rows = [("dataset", "time", "value")] + [
        (f"é{d}", str(t), missing if x is None else repr(x).replace(".", decimal))
        for d, column in enumerate(columns)
        for t, x in reversed(list(enumerate(column)))
    ]
    text = title + "\n".join(map(separator.join, rows))
    samples = read(text.replace("\n", line_end).encode(encoding), series=True)
    assert samples.names == tuple(f"é{d}" for d in range(len(columns)))
    for values, length, column in zip(samples.values, samples.lengths, columns, strict=True):
        assert_array_equal(values[:length], np.array(column, dtype=float))


PIECES = [*'0123456789,,;\t\n\n\n\r ."-#x', "NA", "time", "dataset", "2024-01-01", "\xff", "Total"]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=30), min_size=10, max_size=10))
def test_any_text_is_read_or_refused_clearly(read, texts):
    for text in texts:
        for options in ({}, {"series": True, "wide": "columns"}, {"wide": "rows"}):
            try:
                samples = read("".join(text).encode("latin-1"), **options)
            except DataFileError:
                continue
            assert samples.values.shape == (len(samples.names), samples.lengths.max())


def test_real_files(public_data):
    returns = read_samples(public_data / "gk/usd_cad.csv", "log_return")
    expected = np.loadtxt(public_data / "gk/usd_cad.csv", delimiter=",", skiprows=1, usecols=2)
    assert_array_equal(returns.values, [expected])
    tits = read_samples(public_data / "ricker/parus.csv", series=True)
    assert (tits.names, tits.lengths.tolist(), tits.notes) == (("pop",), [27], ())


@pytest.mark.parametrize("twin", ["wood.", "\uff57ood"])
def test_labels_that_look_alike_are_noted(saved, twin):
    samples = read_samples(saved(f"site,mass\nwood,1\n{twin},2\nwood,3\n"), by="site")
    assert samples.lengths.tolist() == [2, 1]
    assert "were kept apart" in " ".join(samples.notes)
