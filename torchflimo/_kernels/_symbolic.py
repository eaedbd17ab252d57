"""What the rules for PyTorch's operations compute with: an array of numbers not yet known."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from ._arrays import Scan, Sorted, contiguous
from ._program import Expression
from ._recorder import Recorder

_EMPTY_TOTALS = {"add": 0.0, "or": 0.0, "mul": 1.0, "and": 1.0}
_LONGEST_CHAIN = 4  # entries of a table that comparisons find sooner than a gather does


class Array(Expression):
    """It holds its numbers' ids, and broadcasts as NumPy's arrays do."""

    __slots__ = ("ids", "recorder", "values")

    def __init__(
        self, recorder: Recorder, ids: np.ndarray, values: np.ndarray | None = None
    ) -> None:
        self.recorder, self.ids = recorder, ids
        self.values = values  # of a constant tensor that an operation was given

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    def apply(self, operation: str, *operands: Any) -> Self:
        return self.like(self.recorder.emit(operation, *map(self.ids_of, operands)))

    def ids_of(self, operand: Any) -> np.ndarray:
        if isinstance(operand, Array):
            return operand.ids
        recorder = self.recorder
        return (
            recorder.constants(operand)
            if isinstance(operand, np.ndarray)
            else recorder.number(operand)
        )

    def like(self, ids: Any) -> Self:
        return type(self)(self.recorder, np.asarray(ids))

    def known(self, values: Any) -> Self:
        """Constants, from a number or one of NumPy's arrays."""
        return self.like(self.recorder.constants(np.asarray(values)))

    def counting(self, length: int) -> Self:
        return self.known(np.arange(length))

    def __getitem__(self, index: Any) -> Self:
        return self.like(self.ids[index])

    def reshape(self, *shape: int) -> Self:
        return self.like(self.ids.reshape(shape))

    def spread(self, shape: Sequence[int]) -> Self:
        return self.like(np.broadcast_to(self.ids, shape))

    def moved(self, source: Any, destination: Any) -> Self:
        """With an axis moved. A single number counts as one along axis 0, as in PyTorch."""
        return self.like(np.moveaxis(np.atleast_1d(self.ids), source, destination))

    def join(self, parts: Sequence[Any], axis: int = -1) -> Self:
        return self.like(np.concatenate([self.ids_of(each) for each in parts], axis))

    def with_slope_of(self, other: Self) -> Self:
        """These values, and the derivatives of others that are the same but cost more."""
        return self.to("valued", other)

    @property
    def _is_small(self) -> bool:
        return self.ids.size < self.recorder.least_loop

    def running(self, operation: str) -> Self:
        """Along the last axis."""
        recorder, length = self.recorder, self.shape[-1]
        if self._is_small or length == 1:
            return self.like(recorder.accumulate(operation, self.ids))
        terms = recorder.whole(self.ids, single=False)
        return self.like(recorder.array(self.shape, Scan(operation, length), terms))

    def total(self, operation: str = "add") -> Self:
        """Reduced along the last axis."""
        if not self.shape[-1]:
            return self.known(_EMPTY_TOTALS[operation]).spread(self.shape[:-1])
        if self._is_small or operation in ("mul", "logaddexp"):
            return self.running(operation)[..., -1]
        combine = {"or": "max", "and": "min"}.get(operation, operation)
        total = self.like(self.recorder.reduce(combine, [self.ids]))
        if operation not in ("max", "min"):
            return total
        reached = self.to("eq", total[..., None])
        return total.with_slope_of(reached.choose(self, 0).total() / reached.total())

    def dot(self, other: Self, n_axes: int = 1) -> Self:
        """The sum of the products over the last axes."""
        if 0 in (shape := np.broadcast_shapes(self.shape, other.shape))[-n_axes:]:
            return self.known(0.0).spread(shape[:-n_axes])
        return self.like(self.recorder.reduce("add", [self.ids, other.ids], n_axes))

    def at(self, places: Self) -> Self:
        """Its numbers, flattened, at places that vary and lie inside it."""
        if (
            self.ids.size > _LONGEST_CHAIN
            and places.ids.size
            and self.recorder.least_loop < math.inf
        ):
            return self.like(self.recorder.gather(self.ids, places.ids))
        found = self.known(math.nan).spread(places.shape)
        for place, entry in enumerate(self.ids.reshape(-1)):
            found = places.to("eq", place).choose(self.like(entry), found)
        return found

    def along(self, places: Self) -> Self:
        """(..., n) at places (..., k) of the last axis, which lie inside it."""
        return self.at(places + starts(self.shape, self.shape, -1))

    def scattered(self, operation: str, places: Any, shape: Sequence[int]) -> Self:
        """A new array, in which its numbers are combined at these flat places."""
        ids = self.recorder.scatter(operation, math.prod(shape), self.ids, self.ids_of(places))
        return self.like(ids.reshape(shape))

    def sorted(self) -> tuple[Self, Self]:
        """Along the last axis, with NaN last and ties in order: the values and their places."""
        length, recorder = self.shape[-1], self.recorder
        if length < 2 or not self.ids.size:
            return self, self.known(0.0).spread(self.shape)
        source = recorder.whole(self.ids, single=False)
        values, places = (
            self.like(recorder.array(self.shape, Sorted(length, each), source))
            for each in (False, True)
        )
        return values.with_slope_of(self.along(places)), places

    def require(self, kind: type[Exception], cause: str) -> None:
        """Wherever one of these truths fails, the kernel raises the error."""
        self.recorder.check((~self).ids, kind, cause)


def starts(shape: Sequence[int], part: Sequence[int], axis: int) -> np.ndarray:
    """The flat places, in an array of this shape, at which an axis starts within its first part."""
    lengths = list(part)
    lengths[axis] = 1
    grid = np.indices(lengths, sparse=True)
    return np.asarray(
        sum(index * stride for index, stride in zip(grid, contiguous(shape), strict=True))
    )
