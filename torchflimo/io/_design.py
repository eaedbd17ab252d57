"""The generation and replicate of each sample in a sync file or a wide table."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._errors import PathLike, counted, quoted
from ._source import Source, open_source

_POPS_ENTRY = re.compile(r"(-?[0-9]{1,9}),([^,]+)")
_TIME = r"(?:generation|gen|time|[tfg])[._-]?(?P<time>[0-9]{1,9})"
_REPLICATE = r"(?:replicate|rep|r)[._-]?(?P<replicate>[0-9]+)"
_SAMPLE_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (f"{_TIME}[._-]?{_REPLICATE}", f"{_REPLICATE}[._-]?{_TIME}", _TIME)
]

_Pairs = list[tuple[int, str]]


class Design(NamedTuple):
    """What the caller said about the samples."""

    pops: PathLike | None
    times: Sequence[int] | None
    replicates: Sequence[int | str] | None


class Slots(NamedTuple):
    """Sample column j is replicate `replicate[j]` at `times[time[j]]`."""

    times: np.ndarray
    replicate: np.ndarray
    time: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.replicate.max()) + 1, len(self.times)

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """(n, n_samples) -> (n, n_replicates, T), with 0 where no sample was taken."""
        arranged = np.zeros((len(values), *self.shape), dtype=np.int32)
        arranged[:, self.replicate, self.time] = values
        return arranged


def find_slots(source: Source, n_samples: int, header: list[str] | None, given: Design) -> Slots:
    """From the caller's times, else from a .pops file, else from names such as T10_R2."""
    pops, times, replicates = given
    in_header = _from_header(header or [])
    if times is not None:
        if pops is not None:
            raise source.error(
                None, "the times are given twice", "Give only one of `times=...` and `pops=FILE`"
            )
        design, origin = _from_caller(source, times, replicates), "the list of times"
    elif replicates is not None:
        raise source.error(None, "replicates are given without times", "Add `times=0,10,...`")
    elif (path := pops or pops_beside(source.path)) is not None:
        design, origin = _from_pops(path), os.fspath(path)
        source.notes.append(f"Took the generations and replicates from {origin}.")
        if pops is None and in_header and _pattern(in_header) != _pattern(design):
            raise source.error(
                None,
                f"the header and {origin} disagree on the generations or replicates",
                "Correct one of them, or overrule the header with `pops=FILE`",
            )
    elif in_header:
        design, origin = in_header, "the header"
        source.notes.append("Took the generations and replicates from the header.")
    else:
        raise source.error(
            None,
            f"nothing gives the generations of the {counted(n_samples, 'sample column')}",
            "List them with `times=0,10,...` (and `replicates=1,1,...`), or name a file of "
            "generation,replicate pairs with `pops=FILE`",
        )
    if len(design) != n_samples:
        raise source.error(
            None,
            f"the file has {counted(n_samples, 'sample column')}, but {origin} has {len(design)}",
            "Give one generation for each column",
        )
    places: dict[tuple[int, str], int] = {}
    for later, sample in enumerate(design):
        if (earlier := places.setdefault(sample, later)) < later:
            raise source.error(
                None,
                f"{origin} puts samples {earlier + 1} and {later + 1} both at generation "
                f"{sample[0]} of one replicate",
                "Tell them apart with `times=0,0,...` and `replicates=1,2,...`",
            )
    distinct, time = np.unique([generation for generation, _ in design], return_inverse=True)
    labels = sorted({label for _, label in design}, key=lambda label: (len(label), label))
    return Slots(distinct, np.array([labels.index(label) for _, label in design]), time)


def _pattern(design: _Pairs) -> list[tuple[int, int]]:
    """The design apart from what its replicates are called."""
    labels = [label for _, label in design]
    return [(generation, labels.index(label)) for generation, label in design]


def _from_caller(
    source: Source, times: Sequence[int], replicates: Sequence[int | str] | None
) -> _Pairs:
    if not all(float(time).is_integer() for time in times):
        raise source.error(None, "the times are not whole generations", "Round them")
    labels = ["1"] * len(times) if replicates is None else list(map(str, replicates))
    if len(labels) != len(times):
        cause = f"there are {counted(len(times), 'time')} but {counted(len(labels), 'replicate')}"
        raise source.error(None, cause, "Give one of each for every sample column")
    return list(zip(map(int, times), labels, strict=True))


def _from_header(names: list[str]) -> _Pairs:
    for pattern in _SAMPLE_NAMES:
        found = [match.groupdict() for name in names if (match := pattern.fullmatch(name))]
        if len(found) == len(names):
            return [(int(parts["time"]), str(int(parts.get("replicate", 1)))) for parts in found]
    # Bare numbers may count the samples, or be years. From 0 in larger steps, they are generations.
    if all(re.fullmatch("[0-9]{1,9}", name) for name in names):
        numbers = list(map(int, names))
        if min(numbers) == 0 and max(numbers) >= len(numbers):
            return [(number, "1") for number in numbers]
    return []


def pops_beside(path: str) -> str | None:
    path = os.path.expanduser(path)
    plain = re.sub(r"\.gz$", "", path, flags=re.IGNORECASE)
    stems = (path, plain, os.path.splitext(plain)[0])
    paths = (stem + suffix for stem in stems for suffix in (".pops", ".POPS"))
    return next(filter(os.path.isfile, paths), None)


def _from_pops(path: PathLike) -> _Pairs:
    design = []
    with open_source(path) as source:
        for line, text in enumerate(source.lines, 1):
            text = re.sub(r"\s*,\s*", ",", text.partition("#")[0].replace('"', ""))
            for entry in text.replace(";", " ").split():
                if not (match := _POPS_ENTRY.fullmatch(entry)):
                    raise source.error(
                        line,
                        f"{quoted(entry)} is not a pair generation,replicate",
                        "Write one pair for each sample column, as in: 0,1 0,2 15,1 15,2",
                    )
                design.append((int(match[1]), match[2]))
    return design
