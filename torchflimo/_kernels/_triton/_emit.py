"""A tape's forms, and the staged operations that they call, as the source of a Triton kernel.

Each is a function that is never inlined, since Triton's time to compile a function grows faster
than its length. Such a function takes no tensors, so values pass through memory: between forms in
the slots, and to and from a staged operation in the exchange, which holds slots of doubles. A long
stage, such as a quadrature, becomes a tape of its own, with its slots in the exchange too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._fusion import record
from .._operations import OPERATIONS, Stage
from .._program import Program
from .._rendering import Number, render
from .._trimming import trimmed
from .._words import END, FIRST_FORM, REPEAT, Form, lay_out
from ._forms import FormFunction
from ._text import OPERAND_SLOTS, Function

KERNEL = "run_tape"
SOURCE_FIELDS = ("values", "index", "kind", "row_stride", "simulation_stride", "count")
_LONGEST_STAGE = 200  # nodes that are written out, and lines in the blocks of a longer stage


class Module(NamedTuple):
    text: str  # it defines `KERNEL`, given the names `tl`, `function` and those of `_driver`
    tables: np.ndarray  # the words of the long stages' tapes
    n_exchange_slots: int


def emit_kernel(forms: Sequence[Form], n_sources: int, double: bool, lanes: int) -> Module:
    emitter = _Emitter(lanes)
    kernel = emitter.kernel(forms, n_sources, double)
    tables = np.array([*emitter.tables, END], dtype=np.int64)
    return Module("\n".join([*emitter.texts, kernel]), tables, emitter.n_exchange_slots)


class _Emitter:
    def __init__(self, lanes: int) -> None:
        self.lanes, self.n_exchange_slots = lanes, OPERAND_SLOTS
        self.texts: list[str] = []
        self.tables: list[int] = []
        self._names: dict[str, str] = {}  # of the staged operations' functions
        self._forms: dict[tuple[Form, bool], tuple[str, int]] = {}  # names, and numbers of words

    def _function(self, double: bool = True) -> Function:
        return Function(double, self.lanes, self._staged)

    def _define(self, code: Function, stem: str, parameters: str) -> str:
        name = f"{stem}_{len(self.texts)}"
        self.texts.append(code.define(f"@function\ndef {name}({parameters})"))
        return name

    def kernel(self, forms: Sequence[Form], n_sources: int, double: bool) -> str:
        """Each program takes every n-th tile of the items from `start` to `stop`."""
        code, lanes = self._function(double), self.lanes
        sources = [[f"{field}_{i}" for field in SOURCE_FIELDS] for i in range(n_sources)]
        code.do("program = tl.program_id(0).to(tl.int64)")
        code.do(f"slots = all_slots + program * n_slots * {lanes}")
        code.do("exchange = all_exchanges.to(tl.pointer_type(tl.float64))")
        code.do(f"exchange += program * n_exchange_slots * {lanes}")
        code.do(f"first = start + program * {lanes}")
        with code.under("while first < stop"):
            code.do("free = slots")
            for fields in sources:
                code.do(f"read_source(free, first, stop, n_sim, {', '.join(fields)}, {lanes})")
                code.do(f"free += {fields[-1]} * {lanes}")
            if forms:
                self._run_calls(code, forms, "tape")
            code.do(
                f"write_outputs(slots, first, start, stop, results, outputs, n_outputs, {lanes})"
            )
            code.do(f"first += tl.num_programs(0) * {lanes}")
        parameters = [
            *("tape", "tables", "all_slots", "all_exchanges", "n_slots", "n_exchange_slots"),
            *("start", "stop", "n_sim", "results", "outputs", "n_outputs"),
            *(field for fields in sources for field in fields),
        ]
        return code.define(f"def {KERNEL}({', '.join(parameters)})")

    def _run_calls(self, code: Function, forms: Sequence[Form], words: str) -> None:
        """A loop over the calls, which finds each one's form by bisection."""

        def dispatch(low: int, high: int) -> None:
            if high - low > 1:
                middle = (low + high) // 2
                with code.under(f"if form < {middle}"):
                    dispatch(low, middle)
                with code.under("else"):
                    dispatch(middle, high)
            elif low == REPEAT:
                code.do("again = time + 1 < tl.load(call + 1)")
                code.do("call += tl.where(again, -tl.load(call + 2), 3)")
                code.do("time = tl.where(again, time + 1, 0)")
            else:
                name, n_words = self._form(forms[low - FIRST_FORM], code.double)
                code.do(f"{name}(slots, exchange, tables, call + 1, time)")
                code.do(f"call += {1 + n_words}")

        code.do(f"call = {words}")
        code.do("time = tl.full([], 0, tl.int32)")
        code.do("form = tl.load(call)")
        with code.under(f"while form != {END}"):
            dispatch(REPEAT, FIRST_FORM + len(forms))
            code.do("form = tl.load(call)")

    def _form(self, form: Form, double: bool) -> tuple[str, int]:
        if (form, double) not in self._forms:
            code = FormFunction(double, self.lanes, self._staged)
            code.do(f"own = slots + tl.arange(0, {self.lanes})")
            n_words = render(form, code)
            name = self._define(code, "form", "slots, exchange, tables, words, time")
            self._forms[form, double] = name, n_words
        return self._forms[form, double]

    def _staged(self, name: str) -> str:
        """Its function finds the operands in the exchange, and leaves the result there."""
        if name in self._names:
            return self._names[name]
        code, stages = self._function(), OPERATIONS[name].stages
        assert stages is not None
        first, *later = stages(True)
        operands = [
            Number(code(f"tl.load({code.exchange(i)})")) for i in range(first.start.n_inputs)
        ]
        guess, *valid = self._program(code, first.start, operands)
        code.do(f"result = {code.number(guess)}")
        for index, stage in enumerate(later):
            code.do(f"waiting = (result != result) & {code.mask(valid[0])}")
            with code.under(f"if {_any('waiting')}"):
                self._attempt(code, stage, operands, f"stage_{index}")
        code.do(f"tl.store({code.exchange(0)}, result)")
        self._names[name] = self._define(code, name, "exchange, tables")
        return self._names[name]

    def _attempt(self, code: Function, stage: Stage, operands: list[Number], prefix: str) -> None:
        """Fill the `waiting` lanes of `result`, each at the step when it is done."""

        def settle(outputs: list[Number]) -> None:
            ended = code(f"waiting & {code.mask(outputs[-1])}")
            code.do(f"result = tl.where({ended}, {code.number(outputs[0])}, result)")
            code.do(f"waiting = waiting ^ {ended}")

        def assign(outputs: list[Number]) -> list[Number]:
            # Copied first, since one entry of the new state may be another of the old.
            numbers = [code(code.number(each)) for each in outputs[:-1]]
            for index, number in enumerate(numbers):
                code.do(f"{prefix}_{index} = {number}")
            return [Number(f"{prefix}_{index}") for index in range(len(numbers))]

        outputs = self._program(code, stage.start, operands)
        settle(outputs)
        if stage.step is None:
            return
        state = assign(outputs)
        code.do(f"{prefix}_steps = tl.full([], 0, tl.int32)")
        with code.under(f"while ({_any('waiting')}) & ({prefix}_steps < {stage.most_steps})"):
            outputs = self._program(code, stage.step, [*state, *operands])
            settle(outputs)
            assign(outputs)
            code.do(f"{prefix}_steps += 1")

    def _program(self, code: Function, program: Program, inputs: list[Number]) -> list[Number]:
        if len(program.nodes) <= _LONGEST_STAGE:
            return code.program(program, inputs)
        tape = lay_out(trimmed(record(program), _LONGEST_STAGE), True, self.lanes)
        first_slot, first_word = self.n_exchange_slots, len(self.tables)
        self.n_exchange_slots += tape.n_slots
        self.tables += tape.words.tolist()
        runner = self._function()
        runner.do(f"slots = exchange + {first_slot * self.lanes}")
        self._run_calls(runner, tape.forms, f"tables + {first_word}")
        for index, value in enumerate(inputs):
            code.do(f"tl.store({code.exchange(first_slot + index)}, {code.number(value)})")
        code.do(f"{self._define(runner, 'stage', 'exchange, tables')}(exchange, tables)")
        outputs = (first_slot + tape.outputs).tolist()
        return [Number(code(f"tl.load({code.exchange(slot)})")) for slot in outputs]


def _any(mask: str) -> str:
    return f"tl.max({mask}.to(tl.int32), 0) > 0"
