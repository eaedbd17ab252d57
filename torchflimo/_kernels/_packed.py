"""A tuple of tensors (B, ...) held as one matrix, which passes from kernel to kernel uncopied."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ._backend import Source

Kind = tuple[torch.Size, torch.dtype]  # of one row of a tensor


class Layout:
    """Where the fields of a tuple lie in a row of the matrix."""

    def __init__(self, example: Sequence[Tensor]) -> None:
        self.kinds: list[Kind] = [(each.shape[1:], each.dtype) for each in example]
        self.join = getattr(type(example), "_make", tuple)
        self.names = {name: index for index, name in enumerate(getattr(example, "_fields", ()))}
        self.places, offset = [], 0  # each field's strides and offset
        for shape, _ in self.kinds:
            self.places.append((torch.empty(shape, device="meta").stride(), offset))
            offset += shape.numel()


class Packed:
    """It stands in for a named tuple. A field becomes a tensor only when it is read."""

    def __init__(self, layout: Layout, source: Source) -> None:
        self.layout, self.source = layout, source

    def take(self, rows: Tensor) -> Self:
        """These rows (B',), without a copy."""
        matrix, own = self.source
        chosen = rows.contiguous() if own is None else own.index_select(0, rows)
        return type(self)(self.layout, Source(matrix, chosen))

    def where(self, chosen: Tensor, other: Self) -> Self:
        """With the other's numbers in the rows that are not chosen (B,)."""
        return type(self)(
            self.layout, Source(self._matrix().where(chosen[:, None], other._matrix()))
        )

    def _matrix(self) -> Tensor:
        matrix, rows = self.source
        return matrix if rows is None else matrix.index_select(0, rows)

    def unpacked(self) -> Any:
        """The tuple itself."""
        matrix = self._matrix()
        typed = {matrix.dtype: matrix}
        fields = []
        for index, (_, dtype) in enumerate(self.layout.kinds):
            if dtype not in typed and not matrix.is_cpu:  # one launch for all fields of a type
                typed[dtype] = typed[matrix.dtype].to(dtype)
            fields.append(self._view(typed.get(dtype, typed[matrix.dtype]), index).to(dtype))
        return self.layout.join(fields)

    def _replace(self, **changes: Tensor) -> Any:
        return self.unpacked()._replace(**changes)

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.unpacked())

    def __getattr__(self, name: str) -> Tensor:
        if (index := self.layout.names.get(name)) is None:
            raise AttributeError(name)
        matrix, rows = self.source
        field = self._view(matrix, index)
        field = field if rows is None else field.index_select(0, rows)
        self.__dict__[name] = field = field.to(self.layout.kinds[index][1])
        return field

    def _view(self, matrix: Tensor, index: int) -> Tensor:
        (shape, _), (strides, offset) = self.layout.kinds[index], self.layout.places[index]
        return matrix.as_strided((matrix.shape[0], *shape), (matrix.stride(0), *strides), offset)
