"""A tape's blocks, and the staged operations that they call, as the source of a Triton kernel.

Each is a function that is never inlined, since Triton's time to compile a function grows faster
than its length. Such a function takes no tensors, so values pass through memory: between blocks in
the slots, and to and from a staged operation in the exchange, a few slots of doubles.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from .._operations import OPERATIONS, Stage
from .._program import Program, from_bits, to_bits
from .._tape import Block
from ._lowering import lowered

KERNEL = "run_tape"
END = -1  # the block number that ends a tape
EXCHANGE_SLOTS = 8  # no operation has more operands
SOURCE_FIELDS = ("values", "index", "kind", "row_stride", "simulation_stride", "count")

_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_ROUNDED = {"div": "div_rn", "sqrt": "sqrt_rn"}  # the plain ones approximate in single precision
_OWN = ("abs", "sqrt", "floor", "ceil", "fma", "exp", "log")


def emit_kernel(blocks: Sequence[Block], n_sources: int, double: bool, lanes: int) -> str:
    """A module that defines `KERNEL`, given the names `tl`, `function` and those of `_driver`."""
    called: dict[str, None] = {}
    texts = [
        _emit_block(number, block, _Function(double, lanes, called))
        for number, block in enumerate(blocks)
    ]
    done: set[str] = set()
    while names := [name for name in called if name not in done]:
        done.update(names)
        texts += [_emit_stages(name, _Function(True, lanes, called)) for name in names]
    return "\n".join([*texts, _emit_loop(blocks, n_sources, _Function(double, lanes, called))])


def n_entries(block: Block) -> int:
    return sum(node[0] not in OPERATIONS for node in block.nodes)


def _emit_loop(blocks: Sequence[Block], n_sources: int, code: "_Function") -> str:
    """Each program takes every n-th tile of the items from `start` to `stop`."""
    lanes = code.lanes
    sources = [[f"{field}_{i}" for field in SOURCE_FIELDS] for i in range(n_sources)]

    def dispatch(low: int, high: int) -> None:
        if high - low == 1:
            code.do(f"block_{low}(slots, exchange, call + 1)")
            code.do(f"call += {1 + n_entries(blocks[low])}")
            return
        middle = (low + high) // 2
        with code.under(f"if block < {middle}"):
            dispatch(low, middle)
        with code.under("else"):
            dispatch(middle, high)

    code.do("program = tl.program_id(0).to(tl.int64)")
    code.do(f"slots = all_slots + program * n_slots * {lanes}")
    code.do("exchange = all_exchanges.to(tl.pointer_type(tl.float64))")
    code.do(f"exchange += program * {EXCHANGE_SLOTS * lanes}")
    code.do(f"first = start + program * {lanes}")
    with code.under("while first < stop"):
        code.do("free = slots")
        for fields in sources:
            code.do(f"read_source(free, first, stop, n_sim, {', '.join(fields)}, {lanes})")
            code.do(f"free += {fields[-1]} * {lanes}")
        if blocks:
            code.do("call = tape")
            code.do("block = tl.load(call)")
            with code.under(f"while block != {END}"):
                dispatch(0, len(blocks))
                code.do("block = tl.load(call)")
        code.do(f"write_outputs(slots, first, start, stop, results, outputs, n_outputs, {lanes})")
        code.do(f"first += tl.num_programs(0) * {lanes}")
    parameters = [
        *("tape", "all_slots", "all_exchanges", "n_slots", "start", "stop", "n_sim"),
        *("results", "outputs", "n_outputs"),
        *(field for fields in sources for field in fields),
    ]
    return code.define(f"def {KERNEL}({', '.join(parameters)})")


def _emit_block(number: int, block: Block, code: "_Function") -> str:
    code.do(f"own = slots + tl.arange(0, {code.lanes})")
    values: list[_Number] = []
    entries = (f"tl.load(entries + {index})" for index in range(n_entries(block)))
    for node in block.nodes:
        if node[0] == "slot":
            values.append(_Number(code(f"tl.load(own + {next(entries)})")))
        elif node[0] == "constant":
            values.append(_Number(code(f"{next(entries)}.to({code.real}, bitcast=True)")))
        elif node[0] == "store":
            code.do(f"tl.store(own + {next(entries)}, {code.number(values[node[1]])})")
            values.append(values[node[1]])
        else:
            values.append(code.operation(node[0], [values[each] for each in node[1:]]))
    return code.define(f"@function\ndef block_{number}(slots, exchange, entries)")


def _emit_stages(name: str, code: "_Function") -> str:
    """It finds its operands in the exchange, and leaves its result there."""
    stages = OPERATIONS[name].stages
    assert stages is not None
    first, *later = stages(True)
    assert first.start.n_inputs <= EXCHANGE_SLOTS
    operands = [
        _Number(code(f"tl.load({code.exchange(index)})")) for index in range(first.start.n_inputs)
    ]
    guess, *valid = code.program(first.start, operands)
    code.do(f"result = {code.number(guess)}")
    for index, stage in enumerate(later):
        code.do(f"waiting = (result != result) & {code.mask(valid[0])}")
        with code.under(f"if {_any('waiting')}"):
            _attempt(stage, operands, f"stage_{index}", code)
    code.do(f"tl.store({code.exchange(0)}, result)")
    return code.define(f"@function\ndef staged_{name}(exchange)")


def _attempt(stage: Stage, operands: list["_Number"], prefix: str, code: "_Function") -> None:
    """Fill the `waiting` lanes of `result`, each at the step when it is done."""

    def settle(outputs: list[_Number]) -> None:
        ended = code(f"waiting & {code.mask(outputs[-1])}")
        code.do(f"result = tl.where({ended}, {code.number(outputs[0])}, result)")
        code.do(f"waiting = waiting ^ {ended}")

    def assign(outputs: list[_Number]) -> list[_Number]:
        # Copied first, since one entry of the new state may be another of the old.
        numbers = [code(code.number(each)) for each in outputs[:-1]]
        for index, number in enumerate(numbers):
            code.do(f"{prefix}_{index} = {number}")
        return [_Number(f"{prefix}_{index}") for index in range(len(numbers))]

    outputs = code.program(stage.start, operands)
    settle(outputs)
    if stage.step is None:
        return
    state = assign(outputs)
    code.do(f"{prefix}_steps = tl.full([], 0, tl.int32)")
    with code.under(f"while ({_any('waiting')}) & ({prefix}_steps < {stage.most_steps})"):
        outputs = code.program(stage.step, [*state, *operands])
        settle(outputs)
        assign(outputs)
        code.do(f"{prefix}_steps += 1")


def _any(mask: str) -> str:
    return f"tl.max({mask}.to(tl.int32), 0) > 0"


class _Number(NamedTuple):
    name: str
    is_mask: bool = False  # truth stays a mask until something needs it as a number


class _Function:
    """The lines of one function. `called` gains the staged operations that it needs."""

    def __init__(self, double: bool, lanes: int, called: dict[str, None]) -> None:
        self.double, self.lanes, self.called = double, lanes, called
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

    def number(self, value: _Number) -> str:
        if not value.is_mask:
            return value.name
        return self(f"tl.where({value.name}, {self.constant(1)}, {self.constant(0)})")

    def mask(self, value: _Number) -> str:
        return value.name if value.is_mask else self(f"{value.name} != {self.constant(0)}")

    def program(self, program: Program, inputs: Sequence[_Number]) -> list[_Number]:
        values: list[_Number] = []
        for node in program.nodes:
            if node[0] == "input":
                values.append(inputs[node[1]])
            elif node[0] == "constant":
                values.append(_Number(self.constant(from_bits(node[1]))))
            else:
                values.append(self.operation(node[0], [values[each] for each in node[1:]]))
        return [values[output] for output in program.outputs]

    def operation(self, name: str, operands: list[_Number]) -> _Number:
        if name in ("copy", "stop"):
            return operands[0]
        if name == "not":
            return _Number(self(f"~{self.mask(operands[0])}"), True)
        if name in ("and", "or"):
            sign = " & " if name == "and" else " | "
            return _Number(self(sign.join(map(self.mask, operands))), True)
        if name == "select":
            chosen = ", ".join(map(self.number, operands[1:]))
            return _Number(self(f"tl.where({self.mask(operands[0])}, {chosen})"))
        numbers = [self.number(operand) for operand in operands]
        if name in _COMPARISONS:
            return _Number(self(f" {_COMPARISONS[name]} ".join(numbers)), True)
        if (program := lowered(name, self.double)) is not None:
            return self.program(program, [*map(_Number, numbers)])[0]
        if OPERATIONS[name].double:
            return _Number(self._staged(name, numbers))
        return _Number(self(self._primitive(name, numbers)))

    def _staged(self, name: str, numbers: list[str]) -> str:
        self.called[name] = None
        for index, number in enumerate(numbers):
            self.do(f"tl.store({self.exchange(index)}, {number}.to(tl.float64))")
        self.do(f"staged_{name}(exchange)")
        return self(f"tl.load({self.exchange(0)}).to({self.real})")

    def _primitive(self, name: str, numbers: list[str]) -> str:
        if name in _ROUNDED and not self.double:
            return f"tl.math.{_ROUNDED[name]}({', '.join(self._broadcast(numbers))})"
        if name in _INFIX:
            return f" {_INFIX[name]} ".join(numbers)
        if name in _OWN:
            return f"tl.{name}({', '.join(self._broadcast(numbers))})"
        if name == "single":
            return f"{numbers[0]}.to(tl.float32).to({self.real})"
        return self._on_bits(name, *numbers)

    def _broadcast(self, numbers: list[str]) -> list[str]:
        """A block's constants are scalars, and only Triton's operators broadcast them."""
        if len(numbers) == 1:
            return numbers
        return [f"tl.broadcast_to({each}, [{self.lanes}])" for each in numbers]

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
