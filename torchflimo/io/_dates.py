"""Dates as people write them. Where their order is open, each order is a reading of its own."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

YEARS = range(1500, 2201)  # numbers outside are not taken for years

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    r"(?P<month>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>[0-9]{4}|[0-9]{2})"
_FULL_YEAR = r"(?P<year>[0-9]{4})"
_CLOCK = (
    r"(?:[ T,]+(?P<hour>[0-9]{1,2})(?P<minutes>:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?)"
    r" ?(?P<noon>[ap]m)?(?P<zone>Z|[+-][0-9:]{2,5})?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        _FULL_YEAR + r"([-/.])(?P<month>[0-9]{1,2})\2(?P<day>[0-9]{1,2})",
        r"(?P<first>[0-9]{1,2})(?P<mark>[-/.]) ?(?P<second>[0-9]{1,2})\2 ?" + _YEAR,
        rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        rf"{_FULL_YEAR}[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
        rf"{_MONTH}[-/, ]*{_FULL_YEAR}",
        _FULL_YEAR + r"[-/M](?P<month>[0-9]{1,2})",
        r"(?P<month>[0-9]{1,2})[-/]" + _FULL_YEAR,
        _FULL_YEAR + r"[- ]?Q(?P<quarter>[1-4])",
    )
]
_MAY_BE_A_DATE = re.compile(r"(?=.{6,40}$).*[0-9]{2}")
_FIRST_SHORT_YEAR = 69  # 69 is 1969 and 68 is 2068, as in POSIX
# Dates that are written as whole numbers, by their digits.
_COMPACT = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def readings(texts: Sequence[str]) -> list[pd.DatetimeIndex]:
    """The distinct readings under which the most texts are dates. The others are NaT."""
    parts = list(map(_parts, texts))
    open_order = [each for each in parts if each and each.get("first")]
    orders = ["dmy", "mdy"] if open_order else ["dmy"]
    dotted = all(each["mark"] == "." for each in open_order)
    padded = all(len(each["first"] + each["second"] + each["year"]) == 6 for each in open_order)
    if padded and not dotted:
        orders.append("ymd")
    found: list[pd.DatetimeIndex] = []
    for order in orders:
        # ISO 8601 has more forms than those above, and all have the year first.
        iso = [
            _as_iso(each, order) if each else text * bool(re.match(r"[0-9]{4}-", text))
            for each, text in zip(parts, texts, strict=True)
        ]
        dates = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        if not any(dates.equals(other) for other in found):
            found.append(dates)
    fewest = min(dates.isna().sum() for dates in found)
    best = [dates for dates in found if dates.isna().sum() == fewest]
    return best[:1] if dotted else best  # Those who write points put the day first.


def from_numbers(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Numbers (n,) such as 20210301, 202103, 2021.03 and 20211 (a quarter), if all are dates."""
    if not np.isfinite(values).all() or not len(values) or values.min() < YEARS.start:
        return None
    if values.max() < YEARS.stop and np.allclose(100 * values, np.rint(100 * values), 0, 1e-6):
        values = np.rint(100 * values)
    if (values % 1).any():
        return None
    if values.min() >= 1e4 and values.max() < 1e5 and np.isin(values % 10, (1, 2, 3, 4)).all():
        values = values // 10 * 100 + values % 10 * 3
    n_digits = len(f"{values.min():.0f}")
    if n_digits not in _COMPACT or int(values.max() // 10 ** (n_digits - 4)) not in YEARS:
        return None
    distinct, places = np.unique(values, return_inverse=True)
    texts = pd.Index([f"{value:.0f}" for value in distinct])
    dates = pd.to_datetime(texts, format=_COMPACT[n_digits], errors="coerce", utc=True)
    # The parser would take 202113 for the third of January, or the like.
    if dates.isna().any() or (dates.strftime(_COMPACT[n_digits]) != texts).any():
        return None
    return dates[places] if dates.year.min() in YEARS else None


def scales(dates: pd.DatetimeIndex) -> list[np.ndarray]:
    """In days, months and years: a series is even in one of them."""
    days = (dates - dates.min()).total_seconds() / 86400
    units = (days, 12 * dates.year + dates.month, dates.year)
    return [np.asarray(unit, dtype=np.float64) for unit in units]


def _parts(cell: str) -> dict[str, str] | None:
    text = " ".join(cell.split())
    if _MAY_BE_A_DATE.match(text):
        for form in _FORMS:
            if match := form.fullmatch(text):
                return match.groupdict("")
    return None


def _as_iso(parts: dict[str, str], order: str) -> str:
    year, month, day = parts["year"], parts.get("month", ""), parts.get("day") or "1"
    if "first" in parts:
        written = parts["first"], parts["second"], parts["year"]
        year, month, day = (written[order.index(letter)] for letter in "ymd")
    if "quarter" in parts:
        month = str(3 * int(parts["quarter"]))
    if month.isalpha():
        month = str(_MONTHS.index(month[:3].lower()) + 1)
    if len(year) == 2:
        year = ("19" if int(year) >= _FIRST_SHORT_YEAR else "20") + year
    date = f"{year}-{month:0>2}-{day:0>2}"
    if not parts["hour"]:
        return date
    hour = int(parts["hour"])
    if parts["noon"]:
        hour = hour % 12 + 12 * (parts["noon"].lower() == "pm")
    return f"{date}T{hour:02}{parts['minutes']}{parts['zone']}"
