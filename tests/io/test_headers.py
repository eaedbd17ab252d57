"""Which row is the header, and which columns hold values: the right reading, or a refusal."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from torchflimo.io import DataFileError, read_allele_counts, read_samples

nan = np.nan
ROWS = {"wide": "rows", "series": True}
TWO_SERIES = "wood,7,3,9,4\nfen,5,8,2,6\n"


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("group,weight\nT,20.5\nT,21.5\nC,9.5\nC,8.5\n", {}, [[20.5, 21.5, 9.5, 8.5]]),
        ("group,weight\nT,20.5\nC,9.5\nC,8.5\n", {}, [[20.5, 9.5, 8.5]]),
        ("group,weight\nT,NA\nC,9.5\nC,8.5\n", {"series": True}, [[nan, 9.5, 8.5]]),
        ("lifespan,unit\n83,day\n5,day\n2,year\n", {}, [[83, 5, 2]]),
        ("T,20.5\nT,21.5\nC,9.5\n", {}, [[20.5, 21.5, 9.5]]),
        ("site,2001,2002,2003,2004\n" + TWO_SERIES, ROWS, [[7, 3, 9, 4], [5, 8, 2, 6]]),
        ("2001,2002,2003\n7,3,9\n5,8,2\n", ROWS, [[7, 3, 9], [5, 8, 2]]),
        ("site,2004,2003,2002,2001\n" + TWO_SERIES, ROWS, [[4, 9, 3, 7], [6, 2, 8, 5]]),
        (
            "site,X2001,X2002,X2004,X2005\n" + TWO_SERIES,
            ROWS,
            [[7, 3, nan, 9, 4], [5, 8, nan, 2, 6]],
        ),
        ("site,elevation,2001,2002,2003\n" + TWO_SERIES, ROWS, [[3, 9, 4], [8, 2, 6]]),
        ("site,area,X2001,X2002,X2003\n" + TWO_SERIES, {"wide": "rows"}, [[3, 9, 4], [8, 2, 6]]),
        (",Year,Year,Year\nsite,2001,2002,2003\nwood,7,3,9\n", ROWS, [[7, 3, 9]]),
        ("site,X2021.01.30,X2021.01.31,X2021.02.02\nwood,7,3,9\n", ROWS, [[7, 3, nan, 9]]),
        ("site,20210130,20210131,20210201\nwood,7,3,9\n", ROWS, [[7, 3, 9]]),
        ("site,a,b,c\nwood,1990,2000,2010\nfen,5,8,2\n", ROWS, [[1990, 2000, 2010], [5, 8, 2]]),
        (
            "wood,1990,2000,2010\nfen,2005,1998,1970\n",
            ROWS,
            [[1990, 2000, 2010], [2005, 1998, 1970]],
        ),
        ("site,1,2,3,4\n" + TWO_SERIES, ROWS | {"header": True}, [[7, 3, 9, 4], [5, 8, 2, 6]]),
        ("site,1,2,3,4\nfen,5,8,2,6\n", ROWS | {"header": False}, [[1, 2, 3, 4], [5, 8, 2, 6]]),
        (
            '"year" "count"\n"1" 2001 39\n"2" 2003 31\n"3" 2004 5\n',
            {"series": True},
            [[39, nan, 31, 5]],
        ),
        ('"x"\n"1" 3.5\n"2" 4.5\n', {}, [[3.5, 4.5]]),
        ("a\tb\nwood\t1\t5\nfen\t3\t2\n", {"column": "b"}, [[5, 2]]),
        (
            "X,y\n" + "".join(f"{n},{n % 3}\n" for n in range(1, 10)),
            {"wide": "columns"},
            [[1, 2, 0] * 3],
        ),
        (
            "date,return\n2024-01-02,0.53%\n2024-01-03,-1.20%\n2024-01-04,0\n",
            {},
            [[0.0053, -0.012, 0]],
        ),
        ("s;r\na;0,53 %\nb;2 %\n", {}, [[0.0053, 0.02]]),
        ("5%,95%\n1.5,7\n2.5,8\n", {"column": "95%"}, [[7, 8]]),
        ("price,change\n10.5,1%\n11.5,9%\n", {}, [[10.5, 11.5]]),
        ("date,flow\n,m3/s\n2024-01-02,3\n2024-01-03,4\n", {"series": True}, [[3, 4]]),
        ("site,2001,2002,2003\n,-,-,-\nwood,7,3,9\n", ROWS, [[7, 3, 9]]),
        ("year,x\n-,-\n2001,3\n2002,4\n", {"series": True}, [[3, 4]]),
        ("a,b\n-,-\n3,4\n", {"series": True, "wide": "columns"}, [[nan, 3], [nan, 4]]),
        ("x,unit\nNA,kg\n3,kg\n4,kg\n", {"series": True}, [[nan, 3, 4]]),
        ("NA,2020-01-01\n3,2020-01-02\n4,2020-01-03\n", {"series": True}, [[nan, 3, 4]]),
        ("a,NA\na,3\na,4\n", {"series": True}, [[nan, 3, 4]]),
        ("site,mass\n-,kg\na,3\nb,4\n", {"column": "mass"}, [[3, 4]]),
        ("date\tflow\n20d\t14n\n2024-01-02\t3\n2024-01-03\t4\n", {"series": True}, [[3, 4]]),
    ],
)
def test_the_only_plausible_reading_is_taken(saved, content, options, values):
    assert_array_equal(read_samples(saved(content), **options).values, values)


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("site,1,2,3,4\n" + TWO_SERIES, ROWS, "the header or a row of data.*header=True"),
        ("T,20.5\nC,9.5\nC,8.5\n", {}, "the header or a row of data"),
        ("0\n" + "1.5\n" * 12, {}, "the header or a row of data"),
        ("site,elevation,V1,V2,V3\n" + TWO_SERIES, ROWS, "'elevation' may or may not belong"),
        ("site,2001,2002,2003,2004,2005,2006\n", ROWS, "no rows of numbers"),
        ("T,18,25\nC,14,12\n", ROWS, "the header or a row of data"),
        ("site,1,2\nwood,55,285\n", ROWS, "the header or a row of data"),
        ("Counts\n14,26\n264,18\n", ROWS, "a title above several"),
        ("g,x\na,lost\na,1\nb,2\n", {}, "'lost'"),
        ("x\n3%\n5\n", {}, "mixes percentages"),
        ("t,x\n1,3,5\n2,4,1\n", {"column": "x"}, "3 cells"),
        ("T,count\n21,5\n19,6\n20,7\n", {"series": True}, "column 'T' is not in order"),
    ],
)
def test_a_reading_that_is_in_doubt_is_refused(saved, content, options, cause):
    with pytest.raises(DataFileError, match=cause):
        read_samples(saved(content), **options)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("separator", ",\t;")
def test_a_frame_comes_back_as_pandas_wrote_it(saved, index, separator):
    frame = pd.DataFrame(np.random.default_rng(0).normal(10, 1, (50, 3)))
    path = saved(frame.to_csv(index=index, sep=separator))
    samples = read_samples(path, wide="columns")
    assert samples.names == ("0", "1", "2")
    assert_array_equal(samples.values, frame.to_numpy().T)
    assert_array_equal(read_samples(path, "1").values, [frame[1]])


@pytest.mark.parametrize(("tickers", "column"), [(["AAA"], "Close"), (["AAA", "BBB"], "Close BBB")])
def test_a_header_of_several_rows_names_the_columns(saved, tickers, column):
    columns = pd.MultiIndex.from_product([["Close", "Volume"], tickers], names=["Price", "Ticker"])
    days = pd.DatetimeIndex(["2024-01-02", "2024-01-03", "2024-01-05"], name="Date")
    frame = pd.DataFrame(np.arange(3 * len(columns)).reshape(3, -1) + 0.5, days, columns)
    samples = read_samples(saved(frame.to_csv()), column, series=True)
    first, second, last = frame["Close", tickers[-1]]
    assert_array_equal(samples.values, [[first, second, nan, last]])
    assert samples.description == (
        f"Read 1 data set of 4 values: values from column '{column}'; times from column 'Date'."
    )
    assert "Skipped 2 lines" in samples.notes[0]


WORDS = ["T", "t", "day", "year", "date", "id", "N", "n", "count", "series", "time", "size", "gen"]
EXTRA_NAMES = st.lists(st.sampled_from([*WORDS, "unit", "note", "A"]), max_size=3, unique=True)


def cells_like(data, n_rows, kinds):
    kind = data.draw(st.sampled_from(kinds))
    elements = st.sampled_from(WORDS) if kind == "words" else st.integers(0, 3000).map(str)
    return data.draw(st.lists(elements, min_size=n_rows, max_size=n_rows))


def write_columns(data, columns):
    order = data.draw(st.permutations(list(columns)))
    separator = data.draw(st.sampled_from(",;\t "))
    rows = [order, *zip(*(columns[name] for name in order), strict=True)]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@settings(max_examples=150)
@given(data=st.data(), extra=EXTRA_NAMES, named=st.booleans())
def test_cells_and_columns_like_names_give_the_right_sample_or_a_refusal(saved, data, extra, named):
    values = data.draw(st.lists(st.integers(1, 9999).map(lambda n: n / 4), min_size=3, max_size=9))
    columns = {name: cells_like(data, len(values), ["words", "numbers"]) for name in extra}
    text = write_columns(data, columns | {"weight": values})
    try:
        samples = read_samples(saved(text), "weight" if named else None)
    except DataFileError:
        assert not named, text
        return
    assert sorted(samples.values[np.isfinite(samples.values)]) == sorted(values)


@settings(max_examples=150)
@given(data=st.data(), extra=EXTRA_NAMES)
def test_cells_and_columns_like_names_give_the_right_counts_or_a_refusal(saved, data, extra):
    counts = data.draw(st.lists(st.integers(0, 30), min_size=3, max_size=6))
    times, sizes = [5 * n for n in range(len(counts))], [30 + n for n in range(len(counts))]
    columns = {name: cells_like(data, len(counts), ["words", "numbers"]) for name in extra}
    size_name = data.draw(st.sampled_from(["n", "sample_size", "depth"]))
    count_name = data.draw(st.sampled_from(["count", "derived"]))
    text = write_columns(
        data, columns | {"generation": times, count_name: counts, size_name: sizes}
    )
    for named in ({}, {"count": count_name, "size": size_name}):
        try:
            loci = read_allele_counts(saved(text), **named)
        except DataFileError:
            assert not named, text
            continue
        found = loci.times.tolist(), loci.counts.tolist(), loci.sizes.tolist()
        assert found == (times, [counts], [sizes])
