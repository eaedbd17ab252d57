"""The driver for tapes that are mostly long loops, whose elements are then the lanes.

It runs one item at a time, so nothing is transposed and a sixteenth of the cache is enough.
"""

from ..._uniforms import HASH_INCREMENT
from .._tape import Repeat, Tape, calls_of
from .._words import is_independent
from ._by_item import WHOLE, ByItem
from ._driver import STORED
from ._text import LANES

# In operations on whole vectors.
_CALL, _TOTAL, _STRIDED = 20, 24, 12  # to start a loop, to sum its lanes, and to gather or scatter
_TRANSPOSED = 4  # each input and output, where the lanes are simulations


def suits_elements(tape: Tape) -> bool:
    """For a trimmed tape. It depends on nothing else, since it decides the order of sums."""
    by_simulation, by_element = _TRANSPOSED * tape.count([*tape.inputs, *tape.outputs]), 0
    for item in tape.items:
        for call in calls_of(item):
            (block, entries, shape), n_loops = call, item.count if isinstance(item, Repeat) else 1
            *outer, length = shape or (1,)
            for each in outer:
                n_loops *= each
            cost, n_vectors = block.cost, length
            if is_independent(call):
                paces = [entries[each].strides[-1] for each in block.reads + block.writes]
                cost += _STRIDED * sum(each not in (0, 1) for each in paces)
                n_vectors = -(-length // LANES)
                by_element += LANES * n_loops * _TOTAL * paces[len(block.reads) :].count(0)
            by_simulation += n_loops * length * block.cost
            by_element += LANES * n_loops * (n_vectors * cost + _CALL)
    return by_element < 1.25 * by_simulation  # at equal work, it is the one to stay in the cache


class ByElement(ByItem):
    """`output_slots` holds the flag's place, then the place and length of each run, in bytes."""

    tile = 1

    def _output(self, index: str) -> str:
        return super()._output("0")  # only the flag is asked for

    def _read_sources(self) -> None:
        code, size = self.code, 8 if self.double else 4
        next_slot, row = code.variable("ptr", self.slots), code.load("i64", self.rows)
        moved = code.integer("icmp ne", row, code.load("i64", self.held))
        code.store("i64", row, self.held)
        number = code.load("i64", self.simulations)
        with code.loop(0, self.job["n_sources"]) as index:
            source, slots = self._source(index), code.load("ptr", next_slot)
            offset = code.integer("mul", number, source["simulation_bytes"])
            values = code.at("i8", self._row_of(source, self.rows), offset)
            new = code(f"or i1 {moved}, {code.integer('icmp ne', source['simulation_bytes'], 0)}")
            with code.when(
                code(f"and i1 {new}, {code.integer('icmp eq', source['kind'], STORED)}")
            ):
                self._copy(slots, values, code.integer("mul", source["count"], size))
            with code.when(code.integer("icmp ne", source["kind"], STORED)):
                self._hash_draws(source, code.load("i64", values), number, slots)
            code.store("ptr", code.at(self.real, slots, source["count"]), next_slot)

    def _hash_draws(self, source: dict[str, str], key: str, number: str, slots: str) -> None:
        """The uniforms are the last inputs, and the slots have room for a vector's overhang."""
        code = self.code
        uniforms = self._hasher(source, code.splat("i64", key), code.splat("i64", number))
        ramp = ", ".join(f"i64 {(lane + 1) * HASH_INCREMENT % 2**64}" for lane in range(LANES))
        with code.loop(0, source["count"], LANES) as draw:
            first = code.splat("i64", code.integer("mul", draw, HASH_INCREMENT))
            drawn = uniforms(code(f"add {WHOLE} {first}, <{ramp}>"))
            code.store(self.vector, drawn, code.at(self.real, slots, draw))

    def _write_outputs(self, first: str, n_live: str, reducing: str) -> None:
        code = self.code
        own = code.at(
            self.real, self._pointer(self.job["results"]), code.integer("mul", first, self.n)
        )
        target, whole = (
            code.choose(reducing, self.lines, own, "ptr"),
            code.integer("mul", self.n, 8 if self.double else 4),
        )
        done, run = (
            code.variable("i64", "0"),
            code.variable("ptr", code.at("i64", self.output_slots, 1)),
        )
        with code.forever() as end:
            so_far, fields = code.load("i64", done), code.load("ptr", run)
            code.leave(end, unless=code.integer("icmp slt", so_far, whole))
            length = code.least(code.load("i64", fields, 1), code.integer("sub", whole, so_far))
            values = code.at("i8", self.slots, code.load("i64", fields))
            self._copy(code.at("i8", target, so_far), values, length)
            code.store("i64", code.integer("add", so_far, length), done)
            code.store("ptr", code.at("i64", fields, 2), run)

    def _copy(self, target: str, values: str, n_bytes: str) -> None:
        self.code.do(
            f"call void @llvm.memcpy.p0.p0.i64(ptr {target}, ptr {values}, i64 {n_bytes}, i1 false)"
        )
