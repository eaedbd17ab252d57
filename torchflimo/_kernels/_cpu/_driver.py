"""What the functions that threads run have in common, whatever the tape.

A thread takes spans of work from a shared counter. For each tile of LANES simulations it transposes
the inputs into slots and makes the tape's calls. Sums over a row's simulations are taken in order
and in double precision, so no result depends on the tiles, the threads or the driver.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from .._backend import LEAST_FINITE_SHARE, Reduction
from .._program import to_bits
from .._words import END, REPEAT
from ._text import ATTRIBUTES, LANES, Code

# A job is an array of int64: these fields, and then those of each source. An item is one
# simulation of one row. A row's number goes through the lists `pool` and `rows`, if any.
JOB = (
    *("next_item", "next_thread", "stop", "span", "n_sim", "tape", "scratch", "scratch_bytes"),
    *("slot_bytes", "n_sources", "output_slots", "n_outputs", "results", "reduction"),
)
SOURCE = ("kind", "values", "rows", "row_bytes", "simulation_bytes", "count", "pool")
STORED, HASHED, HASHED_ANTITHETIC = range(3)  # kinds of source
SIDE = 4  # numbers are transposed in squares, and summed in vectors, of this length
NAN = "0x7FF8000000000000"
SUM = f"<{SIDE} x double>"


class Driver:
    """Writes the function `drive(job)`. A thread's scratch memory starts with its slots."""

    tile = LANES  # items that run at once

    def __init__(self, double: bool) -> None:
        code = self.code = Code()
        self.double, self.real = double, "double" if double else "float"
        self.vector = f"<{LANES} x {self.real}>"
        self.job = {name: code.load("i64", "%job", index) for index, name in enumerate(JOB)}
        thread = code(f"atomicrmw add ptr {code.at('i64', '%job', 1)}, i64 1 monotonic")
        own = code.integer("mul", thread, self.job["scratch_bytes"])
        self.slots = code.at("i8", self._pointer(self.job["scratch"]), own)
        self.after_slots = code.at("i8", self.slots, self.job["slot_bytes"])
        self.n = self.job["n_outputs"]
        self.output_slots = self._pointer(self.job["output_slots"])
        self.pointers = code.variable(f"[{LANES} x ptr]")  # to each lane's array

    @staticmethod
    def scratch_bytes(n_outputs: int, reduction: Reduction) -> int:
        """What one thread needs after its slots, as a multiple of 64."""
        raise NotImplementedError

    def emit(self) -> str:
        self._work()
        self.code.do("ret void")
        declarations = [
            "declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)",
            "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)",
            f"declare {SUM} @llvm.fmuladd.v{SIDE}f64({SUM}, {SUM}, {SUM})",
        ]
        return "\n".join([self.code.define("void @drive(ptr %job)"), *declarations, ATTRIBUTES])

    def _work(self) -> None:
        raise NotImplementedError

    @contextmanager
    def _spans(self) -> Iterator[tuple[str, str]]:
        """Loop over this thread's spans, as the first item and the one past the last."""
        code, job = self.code, self.job
        with code.forever() as end:
            start = code(f"atomicrmw add ptr %job, i64 {job['span']} monotonic")
            code.leave(end, unless=code.integer("icmp slt", start, job["stop"]))
            yield start, code.least(code.integer("add", start, job["span"]), job["stop"])

    def _pointer(self, address: str) -> str:
        return self.code(f"inttoptr i64 {address} to ptr")

    def _clear(self, pointer: str, n_bytes: str) -> None:
        self.code.do(f"call void @llvm.memset.p0.i64(ptr {pointer}, i8 0, i64 {n_bytes}, i1 false)")

    def _reduces_to(self, reduction: Reduction) -> str:
        return self.code.integer("icmp eq", self.job["reduction"], int(reduction))

    def _least_count(self) -> str:
        """Of finite simulations for a mean, as a double."""
        code = self.code
        n_sim = code(f"sitofp i64 {self.job['n_sim']} to double")
        least = code(f"fmul double {n_sim}, 0x{to_bits(LEAST_FINITE_SHARE):016X}")
        return code.choose(self._reduces_to(Reduction.MEAN), least, "0.0", "double")

    def _fma(self, a: str, b: str, c: str) -> str:
        return self.code(f"call {SUM} @llvm.fmuladd.v{SIDE}f64({SUM} {a}, {SUM} {b}, {SUM} {c})")

    def _source(self, index: str | int) -> dict[str, str]:
        code = self.code
        fields = code.at(f"[{len(SOURCE)} x i64]", code.at("i64", "%job", len(JOB)), index)
        return {name: code.load("i64", fields, place) for place, name in enumerate(SOURCE)}

    def _row_of(self, source: dict[str, str], row: str) -> str:
        """Where a row's numbers start, given a pointer to the row's number."""
        code = self.code
        for listing in (source["pool"], source["rows"]):
            listed = code.at("i64", self._pointer(listing), code.load("i64", row))
            row = code.choose(code.integer("icmp ne", listing, 0), listed, row, "ptr")
        own = code.load("i64", row)
        offset = code.integer("mul", own, source["row_bytes"])
        return code.at("i8", self._pointer(source["values"]), offset)

    def _output(self, index: str) -> str:
        """Its slot. The one after the last output is the flag."""
        return self.code.at("i8", self.slots, self.code.load("i64", self.output_slots, index))

    def _run_tape(self) -> None:
        code = self.code
        position = code.variable("ptr", self._pointer(self.job["tape"]))
        time = code.variable("i64", "0")
        with code.forever() as end:
            call = code.load("ptr", position)
            form, words, now = (
                code.load("i64", call),
                code.at("i64", call, 1),
                code.load("i64", time),
            )
            code.leave(end, unless=code.integer("icmp ne", form, END))
            with code.when(code.integer("icmp ne", form, REPEAT)):
                after = code(
                    f"call ptr {self._pointer(form)}(ptr {self.slots}, ptr {words}, i64 {now})"
                )
                code.store("ptr", after, position)
            with code.when(code.integer("icmp eq", form, REPEAT)):
                later = code.integer("add", now, 1)
                again = code.integer("icmp slt", later, code.load("i64", words))
                jump = code.choose(again, code.integer("sub", 0, code.load("i64", words, 1)), 3)
                code.store("ptr", code.at("i64", call, jump), position)
                code.store("i64", code.choose(again, later, 0), time)

    def _transpose(self, count: str, slot: Callable[[str], str], *, inward: bool) -> None:
        """Between the lanes' arrays and the slots that `slot` gives for each index."""
        code, real = self.code, self.real
        side, squares = f"<{SIDE} x {real}>", code.integer("and", count, -SIDE)
        with code.loop(0, LANES, SIDE) as lane:
            lanes = [code.integer("add", lane, j) for j in range(SIDE)]
            arrays = [code.load("ptr", self.pointers, each) for each in lanes]
            with code.loop(0, squares, SIDE) as index:
                ends = [
                    [code.at(real, array, index) for array in arrays],
                    [code.at(real, slot(code.integer("add", index, j)), lane) for j in range(SIDE)],
                ]
                origins, targets = ends if inward else ends[::-1]
                turned = self._turn([code.load(side, origin) for origin in origins])
                for value, target in zip(turned, targets, strict=True):
                    code.store(side, value, target)
            with code.loop(squares, count) as index:
                own = slot(index)
                for array, each in zip(arrays, lanes, strict=True):
                    pair = [code.at(real, array, index), code.at(real, own, each)]
                    origin, target = pair if inward else pair[::-1]
                    code.store(real, code.load(real, origin), target)

    def _consecutive(self, first: str) -> Callable[[str], str]:
        return partial(self.code.at, self.vector, first)

    def _turn(self, square: list[str]) -> list[str]:
        side = f"<{SIDE} x {self.real}>"

        def mix(a: str, b: str, places: tuple[int, ...]) -> str:
            listed = ", ".join(f"i32 {place}" for place in places)
            return self.code(f"shufflevector {side} {a}, {side} {b}, <{SIDE} x i32> <{listed}>")

        pairs = [(square[i], square[i + 1]) for i in (0, 2)]
        even, odd = ([mix(*pair, (j, j + 4, j + 2, j + 6)) for pair in pairs] for j in (0, 1))
        return [mix(*part, (j, j + 1, j + 4, j + 5)) for j in (0, 2) for part in (even, odd)]  # type: ignore[call-arg, arg-type]
