"""Operations, and the functions of the staged ones, in LLVM's language, on vectors of lanes."""

import struct
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .._operations import OPERATIONS, Stage
from .._program import Node, Program, from_bits, to_bits
from .._rendering import Number
from ._text import ATTRIBUTES, LANES, Code

_MASK = f"<{LANES} x i1>"
_ARITHMETIC = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = {
    **{name: name for name in ("sqrt", "floor", "ceil", "trunc", "copysign")},
    **{"abs": "fabs", "round": "roundeven", "fma": "fmuladd"},
}


class Module(NamedTuple):
    text: str
    calls: set[tuple[str, bool]]  # the staged operations that it needs, and if they are double


def symbol(name: str, double: bool) -> str:
    return f"torchflimo_{name}_{64 if double else 32}"


def emit_stages(name: str, double: bool) -> Module:
    """The function `symbol(name, double)`, from a vector for each operand to the result's."""
    stages = OPERATIONS[name].stages
    assert stages is not None
    (first, *later), shared = stages(double), Shared()
    emitter = Emitter(double, shared)
    code, vector = emitter.code, emitter.vector
    operands = [Number(f"%operand{index}") for index in range(first.start.n_inputs)]
    guess, *valid = emitter.program(first.start, operands)
    result = code.variable(vector, emitter.number(guess))
    for stage in later:
        so_far = code.load(vector, result)
        missing = code(f"fcmp uno {vector} {so_far}, {so_far}")
        pending = code(f"and {_MASK} {missing}, {emitter.mask(valid[0])}")
        with code.when(emitter.any(pending)):
            emitter.attempt(stage, operands, pending, result)
    code.do(f"ret {vector} {code.load(vector, result)}")
    parameters = ", ".join(f"{vector} {operand.name}" for operand in operands)
    return shared.module([code.define(f"{vector} @{symbol(name, double)}({parameters})")])


class Shared:
    """What the functions of one module have in common."""

    def __init__(self, inlined: Collection[str] = ()) -> None:
        self.inlined = inlined  # operations of a single stage that are written out in place
        self.declarations: dict[str, None] = {}
        self.calls: set[tuple[str, bool]] = set()

    def module(self, functions: list[str]) -> Module:
        return Module("\n".join([*functions, *self.declarations, ATTRIBUTES]), self.calls)


class Emitter:
    def __init__(self, double: bool, shared: Shared) -> None:
        self.code, self.double, self.shared = Code(), double, shared
        self.real, self.whole = ("double", "i64") if double else ("float", "i32")
        self.vector, self.bits = f"<{LANES} x {self.real}>", f"<{LANES} x {self.whole}>"
        self.digits, self.bias = (52, 1023) if double else (23, 127)

    def constant(self, value: float) -> str:
        if not self.double:
            value = struct.unpack("f", struct.pack("f", value))[0]
        return f"splat ({self.real} 0x{to_bits(value) % 2**64:016X})"

    def number(self, value: Number) -> str:
        if not value.is_mask:
            return value.name
        return self.select(value.name, self.constant(1), "zeroinitializer")

    def mask(self, value: Number) -> str:
        return value.name if value.is_mask else self.compare("une", value.name, "zeroinitializer")

    def compare(self, how: str, a: str, b: str) -> str:
        return self.code(f"fcmp {how} {self.vector} {a}, {b}")

    def select(self, mask: str, a: str, b: str) -> str:
        return self.code(f"select {_MASK} {mask}, {self.vector} {a}, {self.vector} {b}")

    def any(self, mask: str) -> str:
        return self.code(f"icmp ne i{LANES} {self.code(f'bitcast {_MASK} {mask} to i{LANES}')}, 0")

    def call(self, function: str, vector: str, arguments: Sequence[str]) -> str:
        kinds = ", ".join([vector] * len(arguments))
        self.shared.declarations[f"declare {vector} @{function}({kinds}) #0"] = None
        listed = ", ".join(f"{vector} {argument}" for argument in arguments)
        return self.code(f"call {vector} @{function}({listed})")

    def program(self, program: Program, inputs: Sequence[Number]) -> list[Number]:
        values: list[Number] = []
        for node in program.nodes:
            values.append(self._node(node, values, inputs))
        return [values[output] for output in program.outputs]

    def _node(self, node: Node, values: list[Number], inputs: Sequence[Number]) -> Number:
        if node[0] == "input":
            return inputs[node[1]]
        if node[0] == "constant":
            return Number(self.constant(from_bits(node[1])))
        return self.operation(node[0], [values[operand] for operand in node[1:]])

    def attempt(self, stage: Stage, operands: list[Number], pending: str, result: str) -> None:
        """Fill the pending lanes of the variable `result`, each at the step when it is done."""
        code, vector = self.code, self.vector
        # As whole numbers, since a variable of single bits would be packed at every step.
        waiting = code.variable(self.bits, code(f"sext {_MASK} {pending} to {self.bits}"))

        def still_waiting() -> str:
            return code(f"icmp slt {self.bits} {code.load(self.bits, waiting)}, zeroinitializer")

        def settle(outputs: list[Number]) -> None:
            active = still_waiting()
            ended = code(f"and {_MASK} {active}, {self.mask(outputs[-1])}")
            chosen = self.select(ended, self.number(outputs[0]), code.load(vector, result))
            code.store(vector, chosen, result)
            left = code(f"xor {_MASK} {active}, {ended}")
            code.store(self.bits, code(f"sext {_MASK} {left} to {self.bits}"), waiting)

        outputs = self.program(stage.start, operands)
        settle(outputs)
        if stage.step is None:
            return
        state = [code.variable(vector, self.number(each)) for each in outputs[:-1]]
        count = code.variable("i64", "0")
        with code.forever() as end:
            steps = code.load("i64", count)
            code.leave(end, unless=self.any(still_waiting()))
            code.leave(end, unless=code.integer("icmp slt", steps, stage.most_steps))
            current = [Number(code.load(vector, each)) for each in state]
            outputs = self.program(stage.step, [*current, *operands])
            for variable, value in zip(state, outputs, strict=False):
                code.store(vector, self.number(value), variable)
            settle(outputs)
            code.store("i64", code.integer("add", steps, 1), count)

    def operation(self, name: str, operands: list[Number]) -> Number:
        code = self.code
        if name in ("copy", "stop"):
            return operands[0]
        if name in ("and", "or", "not"):
            masks = [*map(self.mask, operands), "splat (i1 true)"]
            return Number(
                code(f"{name.replace('not', 'xor')} {_MASK} {masks[0]}, {masks[1]}"), True
            )
        if name == "select":
            return Number(self.select(self.mask(operands[0]), *map(self.number, operands[1:])))
        numbers = [self.number(operand) for operand in operands]
        if name in _COMPARISONS:
            return Number(self.compare(_COMPARISONS[name], *numbers), True)
        if OPERATIONS[name].stages is not None:
            return Number(self._staged(name, numbers))
        return Number(self._primitive(name, *numbers))

    def _staged(self, name: str, numbers: list[str]) -> str:
        code, double = self.code, self.double or OPERATIONS[name].double
        if double == self.double and name in self.shared.inlined:
            (stage,) = OPERATIONS[name].stages(double)  # type: ignore[misc]
            return self.number(self.program(stage.start, [*map(Number, numbers)])[0])
        self.shared.calls.add((name, double))
        if double == self.double:
            return self.call(symbol(name, double), self.vector, numbers)
        wide = f"<{LANES} x double>"
        widened = [code(f"fpext {self.vector} {each} to {wide}") for each in numbers]
        return code(
            f"fptrunc {wide} {self.call(symbol(name, True), wide, widened)} to {self.vector}"
        )

    def _primitive(self, name: str, a: str, *others: str) -> str:
        code, vector = self.code, self.vector
        if name in _ARITHMETIC:
            return code(f"{_ARITHMETIC[name]} {vector} {a}, {others[0]}")
        if name in _INTRINSICS:
            intrinsic = f"llvm.{_INTRINSICS[name]}.v{LANES}f{self.whole[1:]}"
            return self.call(intrinsic, vector, [a, *others])
        if name.startswith("bit_"):
            wide = f"<{LANES} x i64>"
            x, y = (code(f"fptosi {vector} {each} to {wide}") for each in (a, *others))
            return code(f"sitofp {wide} {code(f'{name[4:]} {wide} {x}, {y}')} to {vector}")
        if name == "neg":
            return code(f"fneg {vector} {a}")
        if name == "single" and not self.double:
            return a
        if name == "single":
            narrow = f"<{LANES} x float>"
            return code(f"fpext {narrow} {code(f'fptrunc {vector} {a} to {narrow}')} to {vector}")
        if not others:
            return self._on_bits(name, a)
        b = others[0]
        # Each of these selections is one instruction on x86, and gives a where either is NaN.
        larger = name in ("max", "at_least", "later")
        plain = self.select(self.compare("ogt" if larger else "olt", b, a), b, a)
        if name in ("at_least", "at_most"):
            return plain
        tested = a if name == "earlier" else b
        return self.select(self.compare("uno", tested, tested), b, plain)

    def _on_bits(self, name: str, a: str) -> str:
        code, vector, bits = self.code, self.vector, self.bits

        def masked(operation: str, value: str, number: int) -> str:
            return code(f"{operation} {bits} {value}, splat ({self.whole} {number})")

        # At 2^digits, a float's last bits are a whole number.
        whole, one = 2.0**self.digits, self.bias << self.digits
        if name == "power_of_two":
            biased = code(f"fadd {vector} {a}, {self.constant(whole + self.bias)}")
            shifted = masked("shl", code(f"bitcast {vector} {biased} to {bits}"), self.digits)
            return code(f"bitcast {bits} {shifted} to {vector}")
        raw = code(f"bitcast {vector} {a} to {bits}")
        if name == "mantissa":
            fraction = masked("and", raw, (1 << self.digits) - 1)
            return code(f"bitcast {bits} {masked('or', fraction, one)} to {vector}")
        assert name == "exponent", name
        marked = masked("or", masked("lshr", raw, self.digits), one + (self.digits << self.digits))
        biased = code(f"bitcast {bits} {marked} to {vector}")
        return code(f"fsub {vector} {biased}, {self.constant(whole + self.bias)}")
