"""A tape's blocks, and the staged operations that they call, as the source of a Triton kernel.

Each is a function that is never inlined, since Triton's time to compile a function grows faster
than its length. Such a function takes no tensors, so values pass through memory: between blocks in
the slots, and to and from a staged operation in the exchange, which holds slots of doubles. A long
stage, such as a quadrature, becomes a tape of its own, with its slots in the exchange too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._operations import OPERATIONS, Stage
from .._program import Program
from .._tape import Block, record
from ._text import OPERAND_SLOTS, Function, Number
from ._words import END, lay_out, n_entries, shortened

KERNEL = "run_tape"
SOURCE_FIELDS = ("values", "index", "kind", "row_stride", "simulation_stride", "count")
_LONGEST_STAGE = 200  # nodes that are written out, and lines in the blocks of a longer stage


class Module(NamedTuple):
    text: str  # it defines `KERNEL`, given the names `tl`, `function` and those of `_driver`
    tables: np.ndarray  # the words of the long stages' tapes
    n_exchange_slots: int


def emit_kernel(blocks: Sequence[Block], n_sources: int, double: bool, lanes: int) -> Module:
    emitter = _Emitter(lanes)
    kernel = emitter.kernel(blocks, n_sources, double)
    tables = np.array([*emitter.tables, END], dtype=np.int64)
    return Module("\n".join([*emitter.texts, kernel]), tables, emitter.n_exchange_slots)


class _Emitter:
    def __init__(self, lanes: int) -> None:
        self.lanes, self.n_exchange_slots = lanes, OPERAND_SLOTS
        self.texts: list[str] = []
        self.tables: list[int] = []
        self._names: dict[object, str] = {}  # of the functions, by what they compute

    def _function(self, double: bool = True) -> Function:
        return Function(double, self.lanes, self._staged)

    def _define(self, code: Function, stem: str, parameters: str) -> str:
        name = f"{stem}_{len(self.texts)}"
        self.texts.append(code.define(f"@function\ndef {name}({parameters})"))
        return name

    def kernel(self, blocks: Sequence[Block], n_sources: int, double: bool) -> str:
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
            if blocks:
                self._run_calls(code, blocks, "tape")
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

    def _run_calls(self, code: Function, blocks: Sequence[Block], words: str) -> None:
        """A loop over the calls, which finds each one's block by bisection."""

        def dispatch(low: int, high: int) -> None:
            if high - low == 1:
                code.do(f"{self._block(blocks[low], code.double)}(slots, exchange, tables, call)")
                code.do(f"call += {1 + n_entries(blocks[low])}")
                return
            middle = (low + high) // 2
            with code.under(f"if block < {middle}"):
                dispatch(low, middle)
            with code.under("else"):
                dispatch(middle, high)

        code.do(f"call = {words}")
        code.do("block = tl.load(call)")
        with code.under(f"while block != {END}"):
            dispatch(0, len(blocks))
            code.do("block = tl.load(call)")

    def _block(self, block: Block, double: bool) -> str:
        if (block, double) in self._names:
            return self._names[block, double]
        code = self._function(double)
        code.do(f"own = slots + tl.arange(0, {self.lanes})")
        values: list[Number] = []
        entries = (f"tl.load(call + {1 + index})" for index in range(n_entries(block)))
        for node in block.nodes:
            if node[0] == "slot":
                values.append(Number(code(f"tl.load(own + {next(entries)})")))
            elif node[0] == "constant":
                values.append(Number(code(f"{next(entries)}.to({code.real}, bitcast=True)")))
            elif node[0] == "store":
                code.do(f"tl.store(own + {next(entries)}, {code.number(values[node[1]])})")
                values.append(values[node[1]])
            else:
                values.append(code.operation(node[0], [values[each] for each in node[1:]]))
        self._names[block, double] = self._define(code, "block", "slots, exchange, tables, call")
        return self._names[block, double]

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
        tape = shortened(record(program), _LONGEST_STAGE)
        first_slot, first_word = self.n_exchange_slots, len(self.tables)
        self.n_exchange_slots += tape.n_slots
        self.tables += lay_out(tape, True, self.lanes).tolist()
        runner = self._function()
        runner.do(f"slots = exchange + {first_slot * self.lanes}")
        self._run_calls(runner, tape.blocks, f"tables + {first_word}")
        for index, value in enumerate(inputs):
            code.do(f"tl.store({code.exchange(first_slot + index)}, {code.number(value)})")
        code.do(f"{self._define(runner, 'stage', 'exchange, tables')}(exchange, tables)")
        return [Number(code(f"tl.load({code.exchange(first_slot + i)})")) for i in tape.outputs]


def _any(mask: str) -> str:
    return f"tl.max({mask}.to(tl.int32), 0) > 0"
