import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchflimo.io import DataFileError, read_samples


def series(saved, times, name="date"):
    """The values 0, 1, ... at the times, which are written newest first."""
    rows = [f"{time};{value}\n" for value, time in enumerate(times)]
    return read_samples(saved(f"{name};count\n" + "".join(rows[::-1])), "count", series=True)


@pytest.mark.parametrize(
    ("step", "form"),
    [
        *(("D", form) for form in ("%Y%m%d", "%Y%j", "%d %b %Y", "%B %d, %Y", "%d-%b-%y")),
        *(("D", form) for form in ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%Y.%m.%d")),
        *(("MS", form) for form in ("%Y%m", "%Y.%m", "%b %Y", "%Y-%m", "%YM%m", "%m/%Y")),
        *(("h", form) for form in ("%Y%m%d%H", "%d.%m.%Y %H:%M", "%d %b %Y %I:%M %p")),
        ("h", "%Y-%m-%dT%H:%M:%S+01:00"),
    ],
)
def test_dates_are_sorted_and_a_skipped_one_is_a_gap(saved, step, form):
    dates = pd.date_range("2020-12-01", periods=90, freq=step).delete(40)
    expected = np.insert(np.arange(89.0), 40, np.nan)
    assert_array_equal(series(saved, dates.strftime(form)).values, [expected])


@pytest.mark.parametrize(
    "times",
    [
        [f"{day:02}/03/2021" for day in range(1, 21)],
        [f"{day} Mar 2021" for day in range(1, 11)],
        [f"{day:02}.03.2021" for day in range(1, 11)],
        [f"01/{month:02}/{year}" for year in (2020, 2021) for month in range(1, 13)],
        [f"3/{day}/21" for day in range(1, 21)],
        ["2020Q3", "2020Q4", "2021Q1"],
        [20203, 20204, 20211],
        [200111, 200112, 200113, 200114],
    ],
    ids=lambda times: str(times[-1]),
)
def test_a_column_that_shows_its_order_is_read(saved, times):
    assert_array_equal(series(saved, times).values, [np.arange(len(times))])


def test_dates_order_a_series_whatever_their_column_is_called(saved):
    samples = series(saved, ["2021-03-01", "2021-03-02", "2021-03-04"], name="Stichtag")
    assert_array_equal(samples.values, [[0, 1, np.nan, 2]])


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([f"{day:02}/03/2021" for day in range(1, 11)], "may be 2021-03-10 or 2021-10-03"),
        (["13/01/2021", "01/14/2021", "15/01/2021"], "'01/14/2021' .* a date like the others"),
        (["2021-02-27", "2021-02-28", "2021-02-29"], "'2021-02-29'"),
        ([202151, 202152, 202201], "years and weeks"),
    ],
)
def test_dates_in_doubt_are_refused(saved, times, cause):
    with pytest.raises(DataFileError, match=cause):
        series(saved, times)
