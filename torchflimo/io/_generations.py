"""A column of times as generations. Times that run backwards would turn the sign of s."""

import re
from collections.abc import Collection

import numpy as np

from . import _dates
from ._errors import listed, quoted
from ._table import Table

_GENERATION_NAMES = ("generation", "generations", "gen")
_VAGUE_NAMES = ("time", "t", "times")
TIME_NAMES = (*_GENERATION_NAMES, *_VAGUE_NAMES)
_BACKWARD_WORDS = {"bp", "ybp", "kybp", "calbp", "ago", "age", "before", "ka", "kya", "bc", "bce"}
_CALENDAR_WORDS = {"year", "ad", "ce"}
_TIME_WORDS = {*_BACKWARD_WORDS, *_CALENDAR_WORDS, "years", "date", "day", "week", "month"}
_THOUSANDS = {"ka", "kya", "kybp", "kyr"}
_CALENDAR_YEARS, _RECENT_YEARS = range(1500, 2101), range(1900, 2101)
_GROUPED = re.compile(r"[0-9]{1,3}\.[0-9]{3}")
_REMEDY = "Name the column that counts generations with `time=NAME`"


def find_time_column(table: Table, given: str | None, taken: Collection[int]) -> int:
    """The one named, or one with a usual name that no other column of times contradicts."""
    if given is not None:
        return table.find(given)
    free = [index for index in range(len(table.names)) if index not in taken]
    for names in (_GENERATION_NAMES[:1], _GENERATION_NAMES):
        if found := [index for index in table.matching(names) if index in free]:
            return table.the_one(found, "the generations", _REMEDY)
    others = [index for index in free if _words(table.names[index]) & _TIME_WORDS]
    vague = [index for index in table.matching(_VAGUE_NAMES[:2]) if index in free]
    vague = vague or [index for index in table.matching(_VAGUE_NAMES) if index in free]
    if not vague:
        possible = [table.names[index] for index in others or free]
        cause = f"there is no column 'generation', and the times may be in {listed(possible)}"
        raise table.source.error(table.header_line, cause, _REMEDY)
    found = vague + [index for index in others if _contradicts(table, index, vague[0])]
    return table.the_one(found, "the generations", _REMEDY)


def years_per_generation(table: Table, index: int, generation_time: float | None) -> float | None:
    """What the column's values are divided by: negative if they run backwards.

    None if they are generations already. A name that belies the options is refused.
    """
    name, words = quoted(table.names[index]), _words(table.names[index])
    values = table.first_numbers(index)
    values = values[np.isfinite(values)]
    if (index in table.text and table.holds_dates(index)) or _are_compact_dates(words, values):
        cause = f"column {name} holds dates, and not generations"
        raise table.source.error(table.header_line, cause, _REMEDY)
    if generation_time is None:
        if words & _BACKWARD_WORDS:
            raise table.source.error(
                table.header_line,
                f"by its name, column {name} counts back from the present",
                "Give the length of a generation in its unit with `generation_time=YEARS`, or "
                "call it generation if it does count generations forwards",
            )
        return None
    cells = table.first_cells(index)
    if table.decimal is None and not words & _THOUSANDS and all(map(_GROUPED.fullmatch, cells)):
        cause = f"the point in {quoted(cells[0])} (column {name}) may be a thousands mark"
        remedy = "Name the decimal mark with `decimal=.` or `decimal=,`"
        raise table.source.error(table.header_line, cause, remedy)
    if words & _BACKWARD_WORDS:
        return -generation_time / (1000 if words & _THOUSANDS else 1)
    if words.intersection(_GENERATION_NAMES):
        cause = f"column {name} counts generations already"
        raise table.source.error(table.header_line, cause, "Leave out `generation_time=YEARS`")
    if words & _CALENDAR_WORDS or (len(values) and np.isin(values, _RECENT_YEARS).all()):
        if words & _CALENDAR_WORDS and np.isin(values, _CALENDAR_YEARS).all():
            table.source.notes.append(f"Read column {name} as calendar years.")
            return generation_time
        raise table.source.error(
            table.header_line,
            f"column {name} may hold calendar years or years before present",
            "Call it years_ago if it counts backwards, or else give a column of generations",
        )
    return -generation_time


def as_generations(times: np.ndarray, divisor: float | None) -> np.ndarray:
    """Times (n,) as whole generations. Years count from the oldest sample."""
    if divisor is None:
        return times
    return np.rint(times / divisor - (times / divisor).min())


def _words(name: str) -> set[str]:
    """MeanYBP has the words mean and ybp."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def _are_compact_dates(words: set[str], values: np.ndarray) -> bool:
    many_digits = len(values) > 0 and values.min() >= 100 * _dates.YEARS.start
    named_otherwise = words & {*_GENERATION_NAMES, *_BACKWARD_WORDS}
    return bool(many_digits and not named_otherwise and _dates.from_numbers(values) is not None)


def _contradicts(table: Table, other: int, index: int) -> bool:
    """Whether the column falls while another column of times moves forwards."""
    forwards = -1 if _words(table.names[other]) & _BACKWARD_WORDS else 1
    moves = np.diff(table.first_numbers(index)) * np.diff(table.first_numbers(other)) * forwards
    return bool((moves < 0).sum() > (moves > 0).sum())
