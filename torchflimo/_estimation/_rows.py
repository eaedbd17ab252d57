"""Reading and writing rows of nested tuples of tensors, all with the same leading axis."""

from typing import Any

from torch import Tensor


def take(nested: Any, rows: Tensor | slice) -> Any:
    """These rows of every tensor."""
    if isinstance(nested, tuple):
        return type(nested)(*(take(field, rows) for field in nested))
    return None if nested is None else nested[rows]


def put(nested: Any, rows: Tensor, values: Any) -> None:
    """Write `values` over these rows (B',) of every tensor."""
    if isinstance(nested, tuple):
        for field, value in zip(nested, values, strict=True):
            put(field, rows, value)
    elif nested is not None:
        nested[rows] = values


def where(flags: Tensor) -> Tensor:
    """The positions (B',) at which flags (B,) hold."""
    return flags.nonzero()[:, 0]
