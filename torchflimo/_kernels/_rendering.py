"""The loops, addresses and sums of a form, once for all back ends, which supply only the syntax."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from ._arrays import IDENTITIES
from ._blocks import WRITES
from ._words import Form


class Number(NamedTuple):
    """The name of a vector, with one number in each lane."""

    name: str
    is_mask: bool = False  # truth stays a mask until something needs it as a number
    shared: str | None = None  # the name of the one number that all lanes hold, if that is known


class Address(NamedTuple):
    offset: str  # in numbers, from the slots or from the call's words
    in_table: bool
    limit: str | None  # the last index, if there is an index
    pace: str | int = 0  # the stride to the next element of the innermost loop


class Syntax(Protocol):
    """Whole numbers, which all lanes share, go by their names."""

    lanes: int
    time: str  # the step of the tape's present loop

    def word(self, place: int) -> str: ...

    def advanced(self, offset: str, index: str, stride: str | int) -> str: ...

    def loop(self, count: str) -> AbstractContextManager[str]: ...

    def constant_word(self, place: int) -> Number: ...

    def read(self, address: Address, index: Number | None = None) -> Number: ...

    def write(self, address: Address, value: Number, index: Number | None = None) -> None: ...

    def operation(self, name: str, operands: list[Number]) -> Number: ...

    def variable(self, first: float) -> str: ...

    def get(self, variable: str) -> Number: ...

    def set(self, variable: str, value: Number) -> None: ...

    # The rest differs only where the lanes are elements of the innermost loop.

    def innermost(self, count: str) -> AbstractContextManager[str]:
        return self.loop(count)

    def once(self, new: Number, old: Number) -> Number:
        """The old number in the lanes whose elements have had their turn."""
        return new

    def across(self, operation: str, value: Number) -> Number:
        """Combined over the lanes that share a total."""
        return value


def render(form: Form, code: Syntax) -> int:
    """Write the form's function, and return how many words it takes after its number."""
    return _Rendering(form, code).n_words


class _Rendering:
    def __init__(self, form: Form, code: Syntax) -> None:
        self.form, self.code, block = form, code, form.block
        self.strides = form.strides or [(0,)] * len(block.entries)
        self.firsts, self.n_words = [], form.n_axes  # each entry's first word
        for entry, strides in enumerate(self.strides):
            self.firsts.append(self.n_words)
            self.n_words += 1 + strides.count(None) + block.is_indexed(entry)
        self.starts: dict[int, Address] = {}  # where the innermost loop so far begins
        self.paces: dict[int, str | int] = {}
        self.hoisted: dict[int, Number] = {}
        self.totals: dict[int, str] = {}
        if not form.n_axes:
            self._body(None)
            return
        for entry, at in enumerate(block.entries):
            if block.nodes[at][0] == "constant":
                self.hoisted[entry] = code.constant_word(self.firsts[entry])
            else:
                self.starts[entry] = self._start(entry)
        self._loop(1)

    def _loop(self, axis: int) -> None:
        """What gathers in one place from here on is kept in a register. Axis 0 is time."""
        code, block, starts = self.code, self.form.block, self.starts
        still = [
            entry
            for entry, start in starts.items()
            if start.limit is None and all(each == 0 for each in self.strides[entry][axis:])
        ]
        sums = {
            entry: operation
            for entry in still
            if entry not in self.totals
            and (operation := WRITES.get(block.nodes[block.entries[entry]][0]))
        }
        self.totals |= {entry: code.variable(IDENTITIES[name]) for entry, name in sums.items()}
        self.paces = {entry: self._stride(entry, axis) for entry in starts}
        if axis < self.form.n_axes:
            with code.loop(code.word(axis - 1)) as index:
                self.starts = {
                    entry: self._address(entry, index)._replace(pace=0) for entry in starts
                }
                self._loop(axis + 1)
        else:
            self.hoisted |= {each: code.read(starts[each]) for each in still if each in block.reads}
            with code.innermost(code.word(axis - 1)) as index:
                self._body(index)
        for entry, name in sums.items():
            self._combine(
                f"{name}_to", starts[entry], code.across(name, code.get(self.totals[entry]))
            )

    def _stride(self, entry: int, axis: int) -> str | int:
        strides = self.strides[entry]
        if (stride := strides[axis]) is None:
            return self.code.word(self.firsts[entry] + 1 + strides[:axis].count(None))
        return stride * (1 if entry in self.form.tables else self.code.lanes)

    def _start(self, entry: int) -> Address:
        code, first, strides = self.code, self.firsts[entry], self.strides[entry]
        offset, limit = code.word(first), None
        if strides[0] != 0:
            offset = code.advanced(offset, code.time, self._stride(entry, 0))
        if self.form.block.is_indexed(entry):
            limit = code.word(first + 1 + strides.count(None))
        return Address(offset, entry in self.form.tables, limit)

    def _address(self, entry: int, index: str | None) -> Address:
        if index is None:
            return self._start(entry)
        start, pace = self.starts[entry], self.paces[entry]
        return (
            start._replace(offset=self.code.advanced(start.offset, index, pace), pace=pace)
            if pace
            else start
        )

    def _body(self, index: str | None) -> None:
        code, nodes = self.code, self.form.block.nodes
        values: list[Any] = []
        for entry, (name, *places) in self.form.block.numbered():
            operands, value = [values[each] for each in places], None
            if entry is None:
                value = code.operation(name, operands)
            elif entry in self.hoisted:
                value = self.hoisted[entry]
            elif name == "constant":
                value = code.constant_word(self.firsts[entry])
            elif name == "read":
                value = code.read(self._address(entry, index), *operands)
            elif entry in self.totals:
                terms, operation = operands, WRITES[name]
                if operation == "add" and nodes[places[0]][0] == "mul":
                    terms, operation = [values[each] for each in nodes[places[0]][1:]], "fma"
                so_far = code.get(self.totals[entry])
                total = code.operation(str(operation), [*terms, so_far])
                code.set(self.totals[entry], code.once(total, so_far))
            else:
                self._combine(name, self._address(entry, index), *operands)
            values.append(value)

    def _combine(self, kind: str, address: Address, value: Number, *index: Number) -> None:
        if operation := WRITES[kind]:
            old = self.code.read(address, *index)
            value = self.code.once(self.code.operation(operation, [old, value]), old)
        self.code.write(address, value, *index)
