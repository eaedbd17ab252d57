"""A table's columns, once they are read."""

from typing import NamedTuple

import numpy as np

from ._layout import as_label


class Labels(NamedTuple):
    """A text column: `codes` (n_rows,) index `names`, which are in order of appearance."""

    codes: np.ndarray
    names: list[str]


class Columns(NamedTuple):
    """The columns asked for, by index, and each row's line in the file (n_rows,)."""

    numbers: dict[int, np.ndarray]
    labels: dict[int, Labels]
    lines: np.ndarray

    def select(self, rows: np.ndarray) -> "Columns":
        numbers = {index: values[rows] for index, values in self.numbers.items()}
        labels = {
            index: Labels(codes[rows], names) for index, (codes, names) in self.labels.items()
        }
        return Columns(numbers, labels, self.lines[rows])


class LabelCollector:
    """Collects a text column block by block."""

    def __init__(self) -> None:
        self._code_of: dict[str, int] = {}
        self._names: list[str] = []
        self._parts: list[np.ndarray] = []

    def add(self, cells: list[str]) -> None:
        labels = list(map(as_label, cells))
        for label in dict.fromkeys(labels):
            if label not in self._code_of:
                self._code_of[label] = len(self._names)
                self._names.append(label)
        self._parts.append(np.array([self._code_of[label] for label in labels], dtype=np.int32))

    def labels(self, blocks: slice) -> Labels:
        return Labels(np.concatenate(self._parts[blocks]), self._names)
