"""Headers behind #, and columns by number."""

import numpy as np
import pytest

from torchflimo.io import DataFileError, read_allele_counts, read_samples

TABLE = np.array([[2003, 8.5, 0.25], [2001, 3.0, 0.5], [2004, 6.5, 0.75]])
PROSE = "# Counts of herons\n#\n# Cite the year and the date of access, 2024 or later.\n#\n"


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";", ", "])
@pytest.mark.parametrize("between_names", [None, " ", ", "])
def test_the_header_of_savetxt_names_the_columns(tmp_path, delimiter, between_names):
    header = "Herons, by year\n" + (between_names or delimiter).join(["year", "herons", "error"])
    np.savetxt(path := tmp_path / "a.txt", TABLE, delimiter=delimiter, header=header, footer="end")
    for column in ("herons", 2):
        series = read_samples(path, column, series=True)
        np.testing.assert_array_equal(series.values, [[3.0, np.nan, 8.5, 6.5]])
        assert series.names == ("herons",)
    assert read_samples(path, 2, header=False).values.tolist() == [[8.5, 3.0, 6.5]]


@pytest.mark.parametrize("below", ["", "#\n", "# (yr) (ppm) (ppm)\n# ---- ---- ----\n\n"])
def test_a_header_below_prose_is_found(saved, below):
    path = saved(f"{PROSE}# year     mean   unc\n{below}  1991  35.5  0.12\n  1990  34.5  0.12\n")
    assert read_samples(path, "mean", time="year").values.tolist() == [[34.5, 35.5]]


@pytest.mark.parametrize("comment", [PROSE, "# date average\n", "# my own data\n"])
def test_a_comment_that_does_not_name_each_column_is_no_header(saved, comment):
    path = saved(comment + "1958 315.7 0.5\n1959 316.4 0.5\n")
    assert read_samples(path, 2).values.tolist() == [[315.7, 316.4]]
    with pytest.raises(DataFileError, match="no column 'average'"):
        read_samples(path, "average")


def test_the_caller_may_say_that_a_comment_is_the_header(saved):
    samples = read_samples(saved("# left right\n1.5 2\n3 4\n"), wide="columns", header=True)
    assert samples.names == ("left", "right")


@pytest.mark.parametrize(
    "content",
    ["# year mass\n1 2001 4.5\n2 2002 5.5\n", "# year mass\nyear mass\n2001 4.5\n2002 5.5\n"],
    ids=["a column called #", "a plain header too"],
)
def test_other_uses_of_the_mark(saved, content):
    assert read_samples(saved(content), "mass").values.tolist() == [[4.5, 5.5]]


def test_allele_counts_take_such_a_header_too(saved):
    loci = read_allele_counts(saved("# generation count n\n0 2 10\n5 7 12\n"))
    assert (loci.counts.tolist(), loci.sizes.tolist()) == ([[2, 7]], [[10, 12]])


@pytest.mark.parametrize("kind", [int, np.int64, str])
def test_every_column_may_be_given_by_its_number(saved, kind):
    path = saved("w,x,y,z\na,1,2,10\nb,0,3,11\na,0,4,12\nb,1,5,13\n")
    one, two, three, four = map(kind, range(1, 5))
    assert read_samples(path, three, by=one, time=two).values.tolist() == [[4, 2], [3, 5]]
    loci = read_allele_counts(path, by=one, time=two, count=three, size=four)
    assert (loci.counts.tolist(), loci.sizes.tolist()) == ([[4, 2], [3, 5]], [[12, 10], [11, 13]])
    with pytest.raises(DataFileError, match="no column '0'"):
        read_samples(path, three, time=kind(0))


def test_a_sheet_may_be_given_by_its_number(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for sheet, value in ((book.active, 1.5), (book.create_sheet("2021"), 2.5)):
        sheet.append(["mass"])
        sheet.append([value])
    book.save(path := tmp_path / "a.xlsx")
    assert [read_samples(path, sheet=at).values.item() for at in (1, 2, 2021)] == [1.5, 2.5, 2.5]
