"""The source of one Triton function, written an operation at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from .._operations import OPERATIONS
from .._program import Program, from_bits, to_bits
from .._rendering import Number
from ._lowering import lowered

OPERAND_SLOTS = 8  # at the start of the exchange; no operation has more operands

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_BITWISE = {"bit_and": "&", "bit_or": "|", "bit_xor": "^"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_ROUNDED = {"div": "div_rn", "sqrt": "sqrt_rn"}  # the plain ones approximate in single precision
_OWN = ("abs", "sqrt", "floor", "ceil", "fma", "exp", "log")


class Function:
    """`staged` gives the name of a staged operation's function, and sees that it is defined."""

    def __init__(self, double: bool, lanes: int, staged: Callable[[str], str]) -> None:
        self.double, self.lanes, self._function_of = double, lanes, staged
        self.real, self.whole = ("tl.float64", "tl.int64") if double else ("tl.float32", "tl.int32")
        self.digits, self.bias, self.width = (52, 1023, 64) if double else (23, 127, 32)
        self._lines: list[str] = []
        self._depth = 1
        self._known: dict[str, str] = {}  # constant expressions that have a name in this scope

    def do(self, statement: str) -> None:
        self._lines.append("    " * self._depth + statement)

    def __call__(self, expression: str) -> str:
        name = f"v{len(self._lines)}"
        self.do(f"{name} = {expression}")
        return name

    @contextmanager
    def under(self, heading: str) -> Iterator[None]:
        self.do(f"{heading}:")
        outside, self._depth = dict(self._known), self._depth + 1
        yield
        self._known, self._depth = outside, self._depth - 1

    def define(self, heading: str) -> str:
        return "\n".join([f"{heading}:", *self._lines, ""])

    def _once(self, expression: str) -> str:
        if expression not in self._known:
            self._known[expression] = self(expression)
        return self._known[expression]

    def exchange(self, index: int) -> str:
        return self._once(f"exchange + {index * self.lanes} + tl.arange(0, {self.lanes})")

    def constant(self, value: float) -> str:
        """With its type, since Triton would round a bare literal to single precision."""
        if math.isfinite(value) and (value or not to_bits(value)):
            return self._once(f"tl.full([{self.lanes}], {float(value)!r}, {self.real})")
        bits = f"tl.full([{self.lanes}], {to_bits(value)}, tl.int64)"
        return self._once(f"{bits}.to(tl.float64, bitcast=True).to({self.real})")

    def _integer(self, value: int) -> str:
        return self._once(f"tl.full([{self.lanes}], {value}, {self.whole})")

    def number(self, value: Number) -> str:
        if not value.is_mask:
            return value.name
        return self(f"tl.where({value.name}, {self.constant(1)}, {self.constant(0)})")

    def mask(self, value: Number) -> str:
        return value.name if value.is_mask else self(f"{value.name} != {self.constant(0)}")

    def program(self, program: Program, inputs: Sequence[Number]) -> list[Number]:
        values: list[Number] = []
        for node in program.nodes:
            if node[0] == "input":
                values.append(inputs[node[1]])
            elif node[0] == "constant":
                values.append(Number(self.constant(from_bits(node[1]))))
            else:
                values.append(self.operation(node[0], [values[each] for each in node[1:]]))
        return [values[output] for output in program.outputs]

    def operation(self, name: str, operands: list[Number]) -> Number:
        if name in ("copy", "stop"):
            return operands[0]
        if name == "not":  # the interpreter of Triton 3.2 has no ~
            return Number(self(f"{self.mask(operands[0])}.to(tl.int32) == 0"), True)
        if name in ("and", "or"):
            sign = " & " if name == "and" else " | "
            return Number(self(sign.join(map(self.mask, operands))), True)
        if name == "select":
            chosen = ", ".join(map(self.number, operands[1:]))
            return Number(self(f"tl.where({self.mask(operands[0])}, {chosen})"))
        numbers = [self.number(operand) for operand in operands]
        if name in _COMPARISONS:
            return Number(self(f" {_COMPARISONS[name]} ".join(numbers)), True)
        if (program := lowered(name, self.double)) is not None:
            return self.program(program, [*map(Number, numbers)])[0]
        if OPERATIONS[name].double:
            return Number(self._staged(name, numbers))
        return Number(self(self._primitive(name, numbers)))

    def _staged(self, name: str, numbers: list[str]) -> str:
        assert len(numbers) <= OPERAND_SLOTS
        for index, number in enumerate(numbers):
            self.do(f"tl.store({self.exchange(index)}, {number}.to(tl.float64))")
        self.do(f"{self._function_of(name)}(exchange, tables)")
        return self(f"tl.load({self.exchange(0)}).to({self.real})")

    def _primitive(self, name: str, numbers: list[str]) -> str:
        if name in _ROUNDED and not self.double:
            return f"tl.math.{_ROUNDED[name]}({', '.join(numbers)})"
        if name in _INFIX:
            return f" {_INFIX[name]} ".join(numbers)
        if name in _OWN:
            return f"tl.{name}({', '.join(numbers)})"
        if name in _BITWISE:
            whole = [f"{each}.to(tl.int64)" for each in numbers]
            return f"({f' {_BITWISE[name]} '.join(whole)}).to({self.real})"
        if name == "single":
            return f"{numbers[0]}.to(tl.float32).to({self.real})"
        return self._on_bits(name, *numbers)

    def _on_bits(self, name: str, a: str, b: str = "") -> str:
        def bits(number: str) -> str:
            return f"{number}.to({self.whole}, bitcast=True)"

        integer, digits = self._integer, self.digits
        if name == "exponent":
            return f"(({bits(a)} >> {integer(digits)}) - {integer(self.bias)}).to({self.real})"
        if name == "copysign":
            sign = 1 << (self.width - 1)
            result = f"({bits(a)} & {integer(sign - 1)}) | ({bits(b)} & {integer(-sign)})"
        elif name == "mantissa":
            result = f"({bits(a)} & {integer((1 << digits) - 1)}) | {integer(self.bias << digits)}"
        else:
            assert name == "power_of_two", name
            # At 2^digits, a float's last bits are a whole number.
            biased = self(f"{a} + {self.constant(2.0**digits + self.bias)}")
            result = f"{bits(biased)} << {integer(digits)}"
        return f"({result}).to({self.real}, bitcast=True)"
