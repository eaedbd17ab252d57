"""The body of a form's function, in Triton's language."""

from collections.abc import Iterator
from contextlib import contextmanager

from .._rendering import Address, Number, Syntax
from ._text import Function


class FormFunction(Function, Syntax):
    """It has the names `own`, which points at each lane's first slot, `words` and `time`."""

    time = "time"

    def word(self, place: int) -> str:
        return self(f"tl.load(words + {place})")

    def advanced(self, offset: str, index: str, stride: str | int) -> str:
        return self(f"{offset} + {index} * {stride}")

    @contextmanager
    def loop(self, count: str) -> Iterator[str]:
        index = self("tl.full([], 0, tl.int32)")
        with self.under(f"while {index} < {count}"):
            yield index
            self.do(f"{index} += 1")

    def constant_word(self, place: int | str) -> Number:
        word = f"tl.load(words + {place}).to({self.real}, bitcast=True)"
        return Number(self(f"tl.broadcast_to({word}, [{self.lanes}])"))

    def read(self, address: Address, index: Number | None = None) -> Number:
        offset = self._offset(address, index)
        return (
            self.constant_word(offset)
            if address.in_table
            else Number(self(f"tl.load(own + {offset})"))
        )

    def write(self, address: Address, value: Number, index: Number | None = None) -> None:
        self.do(f"tl.store(own + {self._offset(address, index)}, {self.number(value)})")

    def _offset(self, address: Address, index: Number | None) -> str:
        """Any index that is out of range, or NaN, becomes 0."""
        if index is None:
            return address.offset
        number = self.number(index)
        inside = f"({number} >= 0) & ({number} <= {address.limit}.to({self.real}))"
        whole = self(f"tl.where({inside}, {number}, {self.constant(0)}).to({self.whole})")
        return self.advanced(address.offset, whole, 1 if address.in_table else self.lanes)

    def variable(self, first: float) -> str:
        return self(self.constant(first))

    def get(self, variable: str) -> Number:
        return Number(variable)

    def set(self, variable: str, value: Number) -> None:
        self.do(f"{variable} = {self.number(value)}")
