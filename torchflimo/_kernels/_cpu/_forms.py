"""A tape's forms as LLVM functions."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

from .._rendering import Address, Number, render
from .._words import Form
from ._emit import Emitter, Module, Shared
from ._text import LANES

_PLACES, _POINTERS = f"<{LANES} x i32>", f"<{LANES} x ptr>"
_EVERY_LANE = f"<{LANES} x i1> splat (i1 true)"
_LANE_NUMBERS = f"<{', '.join(f'i32 {lane}' for lane in range(LANES))}>"


def emit_forms(forms: Sequence[Form], double: bool) -> Module:
    """Function `form_i(slots, words, time)` makes a call, and returns the end of its words."""
    shared, functions = Shared(), []
    for number, form in enumerate(forms):
        code = (function := _Function(double, shared)).code
        code.do(f"ret ptr {code.at('i64', '%words', render(form, function))}")
        parameters = "ptr noalias %slots, ptr noalias %words, i64 %time"
        functions.append(code.define(f"ptr @form_{number}({parameters})"))
    return shared.module(functions)


class _Function(Emitter):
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
            pointers = self._pointers(address, index)
            gather = self._masked("gather", vector, f"{_POINTERS}, i32, <{LANES} x i1>, {vector}")
            return Number(code(f"call {gather}({pointers}, i32 4, {_EVERY_LANE}, {vector} poison)"))
        offset = self._offset(address, index)
        if address.in_table:
            return self.constant_word(offset)
        return Number(code(f"load {vector}, ptr {code.at(self.real, '%slots', offset)}, align 64"))

    def write(self, address: Address, value: Number, index: Number | None = None) -> None:
        code, stored = self.code, f"{self.vector} {self.number(value)}"
        if index is not None and index.shared is None:
            pointers = self._pointers(address, index)
            kinds = f"{self.vector}, {_POINTERS}, i32, <{LANES} x i1>"
            scatter = self._masked("scatter", "void", kinds)
            code.do(f"call {scatter}({stored}, {pointers}, i32 4, {_EVERY_LANE})")
        else:
            slot = code.at(self.real, "%slots", self._offset(address, index))
            code.do(f"store {stored}, ptr {slot}, align 64")

    def _offset(self, address: Address, index: Number | None) -> str:
        """For an index that all lanes share."""
        if index is None:
            return address.offset
        code = self.code
        whole = code(f"freeze i64 {code(f'fptosi {self.real} {index.shared} to i64')}")
        inside = code.choose(code.integer("icmp ule", whole, str(address.limit)), whole, 0)
        return self.advanced(address.offset, inside, 1 if address.in_table else LANES)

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
        kind, memory = ("i64", "%words") if address.in_table else (self.real, "%slots")
        if not address.in_table:
            places = code(f"mul {_PLACES} {places}, splat (i32 {LANES})")
            places = code(f"add {_PLACES} {places}, {_LANE_NUMBERS}")
        start = code.at(kind, memory, address.offset)
        return f"{_POINTERS} {code(f'getelementptr {kind}, ptr {start}, {_PLACES} {places}')}"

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
