"""The pieces of a printed result: aligned tables, counts and statuses."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._solvers import Status, succeeded

if TYPE_CHECKING:
    import pandas

MOST_LINES = 20


def status_names(status: Tensor) -> "pandas.Categorical":
    """Statuses (N,) by their lower-case names."""
    import pandas

    names = [each.name.lower() for each in Status]
    return pandas.Categorical.from_codes(status.cpu().numpy(), names).remove_unused_categories()


def table(names: Sequence[str], columns: dict[str, Tensor]) -> list[str]:
    """Aligned lines: a parameter each, with a column for each tensor (p,)."""
    numbers = torch.stack([values[:MOST_LINES].cpu() for values in columns.values()], 1).tolist()
    cells = [["parameter", *columns]]
    cells += [[name, *_distinct(line)] for name, line in zip(names, numbers, strict=False)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in cells
    ]
    hidden = len(names) - MOST_LINES
    return lines + [f"... and {hidden:,} more"] * (hidden > 0)


def _distinct(numbers: list[float]) -> list[str]:
    """Numbers to four digits, or to as many more as show how they differ."""
    for digits in range(4, 13):
        if len({f"{number:.{digits - 1}g}" for number in numbers}) >= len(set(map(str, numbers))):
            break
    return [f"{number:.{digits}g}" for number in numbers]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def failures(status: Tensor, noun: str) -> list[str]:
    """A sentence for each kind of failure among statuses (...)."""
    if (good := succeeded(status)).all():
        return []
    kinds, counts = status[~good].cpu().unique(return_counts=True)
    return [
        f"{count:,} of {counted(status.numel(), noun)} failed with {Status(kind).name.lower()}: "
        f"{Status(kind).explanation}."
        for kind, count in zip(kinds.tolist(), counts.tolist(), strict=True)
    ]
