"""A tape's forms as LLVM functions."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from .._rendering import Address, Number, Syntax, render
from .._words import Form
from ._emit import Emitter, Module, Shared
from ._text import LANES

# A call makes its caller save every vector, but each of these in place takes 5 ms to compile.
_ELEMENTARY, _MOST_INLINED = ("exp", "log", "tanh", "sigmoid"), 32
_PLACES, _POINTERS = f"<{LANES} x i32>", f"<{LANES} x ptr>"
_EVERY_LANE = f"<{LANES} x i1> splat (i1 true)"
_LANE_NUMBERS = f"<{', '.join(f'i32 {lane}' for lane in range(LANES))}>"


def emit_forms(forms: Sequence[Form], double: bool, by_element: bool) -> Module:
    """Function `form_i(slots, words, time)` makes a call, and returns the end of its words."""
    n_elementary = sum(node[0] in _ELEMENTARY for form in forms for node in form.block.nodes)
    shared, functions = Shared(_ELEMENTARY if n_elementary <= _MOST_INLINED else ()), []
    for number, form in enumerate(forms):
        function = _ByElement(double, shared, form) if by_element else _Function(double, shared)
        code = function.code
        code.do(f"ret ptr {code.at('i64', '%words', render(form, function))}")
        parameters = "ptr noalias %slots, ptr noalias %words, i64 %time"
        functions.append(code.define(f"ptr @form_{number}({parameters})"))
    return shared.module(functions)


class _Function(Emitter, Syntax):
    """Each lane is a simulation, and a slot holds a number for each."""

    lanes, time = LANES, "%time"

    def word(self, place: int) -> str:
        return self.code.load("i64", "%words", place)

    def advanced(self, offset: str, index: str, stride: str | int) -> str:
        return self.code.integer("add", offset, self.code.integer("mul", index, stride))

    def loop(self, count: str) -> AbstractContextManager[str]:
        return self.code.counted(count)

    def constant_word(self, place: int | str) -> Number:
        single = self.code.load(self.real, self.code.at("i64", "%words", place))
        return Number(self.code.splat(self.real, single), shared=single)

    def read(self, address: Address, index: Number | None = None) -> Number:
        code, vector = self.code, self.vector
        if index is not None and index.shared is None:
            return self._gather(self._pointers(address, index))
        offset = self._offset(address, index)
        if address.in_table:
            return self.constant_word(offset)
        return Number(code(f"load {vector}, ptr {code.at(self.real, '%slots', offset)}, align 64"))

    def write(self, address: Address, value: Number, index: Number | None = None) -> None:
        code, stored = self.code, f"{self.vector} {self.number(value)}"
        if index is not None and index.shared is None:
            self._scatter(stored, self._pointers(address, index))
        else:
            slot = code.at(self.real, "%slots", self._offset(address, index))
            code.do(f"store {stored}, ptr {slot}, align 64")

    def _gather(self, pointers: str) -> Number:
        vector = self.vector
        gather = self._masked("gather", vector, f"{_POINTERS}, i32, <{LANES} x i1>, {vector}")
        return Number(
            self.code(f"call {gather}({pointers}, i32 4, {_EVERY_LANE}, {vector} poison)")
        )

    def _scatter(self, stored: str, pointers: str) -> None:
        scatter = self._masked(
            "scatter", "void", f"{self.vector}, {_POINTERS}, i32, <{LANES} x i1>"
        )
        self.code.do(f"call {scatter}({stored}, {pointers}, i32 4, {_EVERY_LANE})")

    def _offset(self, address: Address, index: Number | None) -> str:
        """For an index that all lanes share."""
        if index is None:
            return address.offset
        code = self.code
        whole = code(f"freeze i64 {code(f'fptosi {self.real} {index.shared} to i64')}")
        inside = code.choose(code.integer("icmp ule", whole, str(address.limit)), whole, 0)
        return self.advanced(address.offset, inside, 1 if address.in_table else self.lanes)

    def _pointers(self, address: Address, index: Number) -> str:
        """Any index that is out of range, or NaN, becomes 0."""
        code = self.code
        whole = code(f"fptosi {self.vector} {self.number(index)} to {_PLACES}")
        whole = code(f"freeze {_PLACES} {whole}")
        limit = code.splat("i32", code(f"trunc i64 {address.limit} to i32"))
        inside = code(f"icmp ule {_PLACES} {whole}, {limit}")
        places = code(
            f"select <{LANES} x i1> {inside}, {_PLACES} {whole}, {_PLACES} zeroinitializer"
        )
        if not address.in_table and self.lanes > 1:
            places = code(f"mul {_PLACES} {places}, splat (i32 {LANES})")
            places = code(f"add {_PLACES} {places}, {_LANE_NUMBERS}")
        return self._at_places(address, places)

    def _at_places(self, address: Address, places: str) -> str:
        kind, memory = ("i64", "%words") if address.in_table else (self.real, "%slots")
        start = self.code.at(kind, memory, address.offset)
        return f"{_POINTERS} {self.code(f'getelementptr {kind}, ptr {start}, {_PLACES} {places}')}"

    def _masked(self, action: str, result: str, parameters: str) -> str:
        function = f"{result} @llvm.masked.{action}.v{LANES}f{self.whole[1:]}.v{LANES}p0"
        self.shared.declarations[f"declare {function}({parameters})"] = None
        return function

    def variable(self, first: float) -> str:
        return self.code.variable(self.vector, self.constant(first))

    def get(self, variable: str) -> Number:
        return Number(self.code.load(self.vector, variable))

    def set(self, variable: str, value: Number) -> None:
        self.code.store(self.vector, self.number(value), variable)


class _ByElement(_Function):
    """A slot is one number, and the lanes are consecutive elements of an independent loop.

    The last vector ends with the loop, and so may repeat some elements. Elsewhere all lanes
    compute the same.
    """

    lanes = 1

    def __init__(self, double: bool, shared: Shared, form: Form) -> None:
        super().__init__(double, shared)
        self._wide = form.independent
        self._new: str | None = None  # inside such a loop, the mask of the lanes that repeat none

    @contextmanager
    def innermost(self, count: str) -> Iterator[str]:
        code = self.code
        if not self._wide:
            with code.counted(count) as index:
                yield index
            return
        last = code.integer("sub", count, LANES)
        with code.loop(0, count, LANES) as due:
            first = code.least(due, last)
            repeats = code.splat("i32", code(f"trunc i64 {code.integer('sub', due, first)} to i32"))
            self._new = code(f"icmp sge {_PLACES} {_LANE_NUMBERS}, {repeats}")
            yield first
            self._new = None

    def once(self, new: Number, old: Number) -> Number:
        return Number(self.select(self._new, self.number(new), old.name)) if self._new else new

    def across(self, operation: str, value: Number) -> Number:
        for shift in (LANES >> each for each in range(1, LANES.bit_length()) if self._wide):
            places = ", ".join(f"i32 {lane ^ shift}" for lane in range(LANES))
            own = f"{self.vector} {value.name}, {self.vector} poison, {_PLACES} <{places}>"
            value = self.operation(operation, [value, Number(self.code(f"shufflevector {own}"))])
        return value

    def read(self, address: Address, index: Number | None = None) -> Number:
        code = self.code
        if self._new and index is not None and index.shared is None:
            return self._gather(self._pointers(address, index))
        kind, memory = ("i64", "%words") if address.in_table else (self.real, "%slots")
        start = code.at(kind, memory, self._offset(address, self._alike(index)))
        if not self._new or address.pace == 0:
            single = code.load(self.real, start)
            return Number(code.splat(self.real, single), shared=single)
        if address.pace == 1 and (self.double or not address.in_table):
            return Number(code.load(self.vector, start))
        return self._gather(self._strided(address))

    def write(self, address: Address, value: Number, index: Number | None = None) -> None:
        code, numbers = self.code, self.number(value)
        start = code.at(self.real, "%slots", self._offset(address, self._alike(index)))
        if not self._new:
            code.store(self.real, self._first(value), start)
        elif address.pace == 1:
            code.store(self.vector, numbers, start)
        else:
            self._scatter(f"{self.vector} {numbers}", self._strided(address))

    def _first(self, value: Number) -> str:
        return value.shared or self.code(
            f"extractelement {self.vector} {self.number(value)}, i32 0"
        )

    def _alike(self, index: Number | None) -> Number | None:
        return index and index._replace(shared=self._first(index))

    def _strided(self, address: Address) -> str:
        code = self.code
        pace = code.splat("i32", code(f"trunc i64 {address.pace} to i32"))
        return self._at_places(address, code(f"mul {_PLACES} {pace}, {_LANE_NUMBERS}"))
