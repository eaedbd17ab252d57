"""The one function that every thread runs, whatever the tape.

An item is one simulation of one row, and a tile is LANES consecutive items. A thread takes spans of
items from a shared counter. For each tile it transposes the inputs into slots, makes the tape's
calls, and transposes the outputs back. Sums over a row's simulations are taken in order and in
double precision, so no result depends on the tiles or the threads.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ..._uniforms import HASH_INCREMENT, HASH_ROUNDS
from .._backend import Reduction
from ._text import ATTRIBUTES, LANES, Code

# A job is an array of int64: these fields, and then those of each source.
JOB = (
    *("next_item", "next_thread", "stop", "span", "n_sim", "tape", "scratch", "scratch_bytes"),
    *("slot_bytes", "n_sources", "output_slots", "n_outputs", "results", "reduction"),
)
SOURCE = ("kind", "values", "rows", "row_bytes", "simulation_bytes", "count")
STORED, HASHED, HASHED_ANTITHETIC = range(3)  # kinds of source
_SIDE = 4  # numbers are transposed in squares, and summed in vectors, of this length
_SUM = f"<{_SIDE} x double>"


def scratch_bytes(slot_bytes: int, n_outputs: int, reduction: Reduction) -> int:
    """Of one thread: the slots, then for each output its lanes, three sums and its products."""
    width = -(-n_outputs // _SIDE) * _SIDE
    lines = (
        0 if reduction == Reduction.NONE else LANES + 3 + width * (reduction == Reduction.MOMENTS)
    )
    return -(-(slot_bytes + 8 * width * lines) // 64) * 64


def emit_driver(double: bool) -> str:
    """The function `drive(job)`."""
    return _Driver(double).emit()


class _Driver:
    def __init__(self, double: bool) -> None:
        code = self.code = Code()
        self.double, self.real, self.size = double, *(("double", 8) if double else ("float", 4))
        self.job = {name: code.load("i64", "%job", index) for index, name in enumerate(JOB)}
        thread = code(f"atomicrmw add ptr {code.at('i64', '%job', 1)}, i64 1 monotonic")
        own = code.integer("mul", thread, self.job["scratch_bytes"])
        self.slots = code.at("i8", self._pointer(self.job["scratch"]), own)
        self.n = self.job["n_outputs"]
        self.width = code.integer("and", code.integer("add", self.n, _SIDE - 1), -_SIDE)
        self.lines = code.at("i8", self.slots, self.job["slot_bytes"])  # each lane's outputs
        self.sums, self.origin, self.offsets, self.products = (
            code.at("double", self.lines, code.integer("mul", self.width, LANES + index))
            for index in range(4)
        )
        self.rows, self.simulations = (code.variable(f"[{LANES} x i64]") for _ in range(2))
        self.pointers = code.variable(f"[{LANES} x ptr]")
        self.count = code.variable("i64", "0")  # of a row's finite simulations so far

    def emit(self) -> str:
        code, job = self.code, self.job
        reducing = code.integer("icmp ne", job["reduction"], int(Reduction.NONE))
        with code.when(reducing):
            self._clear(self.lines, code.integer("sub", job["scratch_bytes"], job["slot_bytes"]))
        with code.forever() as end:
            start = code(f"atomicrmw add ptr %job, i64 {job['span']} monotonic")
            code.leave(end, unless=code.integer("icmp slt", start, job["stop"]))
            stop = self._least(code.integer("add", start, job["span"]), job["stop"])
            with code.loop(start, stop, LANES) as first:
                n_live = self._least(code.integer("sub", stop, first), LANES)
                self._locate(first, n_live)
                self._read_sources()
                self._run_tape()
                self._write_outputs(first, n_live, reducing)
                with code.when(reducing), code.loop(0, n_live) as lane:
                    self._accumulate(lane)
        code.do("ret void")
        memset = "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)"
        return "\n".join([code.define("void @drive(ptr %job)"), memset, ATTRIBUTES])

    def _pointer(self, address: str) -> str:
        return self.code(f"inttoptr i64 {address} to ptr")

    def _choose(self, condition: str, a: str | int, b: str | int, kind: str = "i64") -> str:
        return self.code(f"select i1 {condition}, {kind} {a}, {kind} {b}")

    def _least(self, a: str, b: str | int) -> str:
        return self._choose(self.code.integer("icmp slt", a, b), a, b)

    def _clear(self, pointer: str, n_bytes: str) -> None:
        self.code.do(f"call void @llvm.memset.p0.i64(ptr {pointer}, i8 0, i64 {n_bytes}, i1 false)")

    def _locate(self, first: str, n_live: str) -> None:
        """Each lane's row and simulation. Spare lanes repeat the last item."""
        code, n_sim = self.code, self.job["n_sim"]
        row = code.variable("i64", code.integer("udiv", first, n_sim))
        simulation = code.variable("i64", code.integer("urem", first, n_sim))
        with code.loop(0, LANES) as lane:
            here, number = code.load("i64", row), code.load("i64", simulation)
            code.store("i64", here, self.rows, lane)
            code.store("i64", number, self.simulations, lane)
            more = code.integer("icmp slt", code.integer("add", lane, 1), n_live)
            number = code.integer("add", number, code(f"zext i1 {more} to i64"))
            ended = code.integer("icmp eq", number, n_sim)
            code.store("i64", self._choose(ended, 0, number), simulation)
            code.store("i64", code.integer("add", here, code(f"zext i1 {ended} to i64")), row)

    def _read_sources(self) -> None:
        code = self.code
        next_slot = code.variable("ptr", self.slots)
        with code.loop(0, self.job["n_sources"]) as index:
            fields = code.at(f"[{len(SOURCE)} x i64]", code.at("i64", "%job", len(JOB)), index)
            source = {name: code.load("i64", fields, place) for place, name in enumerate(SOURCE)}
            indexed = code.integer("icmp ne", source["rows"], 0)
            with code.loop(0, LANES) as lane:
                own = code.at("i64", self.rows, lane)
                listed = code.at("i64", self._pointer(source["rows"]), code.load("i64", own))
                row = code.load("i64", self._choose(indexed, listed, own, "ptr"))
                number = code.load("i64", self.simulations, lane)
                offset = code.integer(
                    "add",
                    code.integer("mul", row, source["row_bytes"]),
                    code.integer("mul", number, source["simulation_bytes"]),
                )
                place = code.at("i8", self._pointer(source["values"]), offset)
                code.store("ptr", place, self.pointers, lane)
            slots, vector = code.load("ptr", next_slot), f"<{LANES} x {self.real}>"
            with code.when(code.integer("icmp eq", source["kind"], STORED)):
                self._transpose(source["count"], slots, None)
            with code.when(code.integer("icmp ne", source["kind"], STORED)):
                self._hash(source, slots)
            code.store("ptr", code.at(vector, slots, source["count"]), next_slot)

    def _hash(self, source: dict[str, str], slots: str) -> None:
        """The uniforms of `_uniforms`, to the bit, from the key that each lane points at."""
        code, whole = self.code, f"<{LANES} x i64>"
        keys = code.variable(f"[{LANES} x i64]")
        with code.loop(0, LANES) as lane:
            code.store("i64", code.load("i64", code.load("ptr", self.pointers, lane)), keys, lane)

        def each(operation: str, a: str, b: str | int) -> str:
            return code(
                f"{operation} {whole} {a}, {f'splat (i64 {b})' if isinstance(b, int) else b}"
            )

        paired = code.splat("i64", code.integer("sub", source["kind"], HASHED))  # 1 or 0
        number = code.load(whole, self.simulations)
        mirror = each("sub", "zeroinitializer", each("and", number, paired))  # 1 - u flips the bits
        mirror = each("xor", mirror, -(2**63))
        stride = code.splat("i64", code.integer("mul", source["count"], HASH_INCREMENT))
        base = each(
            "add", code.load(whole, keys), each("mul", each("lshr", number, paired), stride)
        )
        with code.loop(0, source["count"]) as draw:
            jump = code.integer("mul", code.integer("add", draw, 1), HASH_INCREMENT)
            bits = each("add", base, code.splat("i64", jump))
            for shift, multiplier in HASH_ROUNDS:
                bits = each("mul", each("xor", bits, each("lshr", bits, shift)), multiplier)
            # The leading bits become the fraction of a double in [1, 2).
            digits, wide = 52 if self.double else 23, f"<{LANES} x double>"
            bits = each("shl", each("lshr", each("xor", bits, mirror), 64 - digits), 52 - digits)
            above_one = code(f"bitcast {whole} {each('or', bits, 1023 << 52)} to {wide}")
            u = code(f"fsub {wide} {above_one}, splat (double {1 - 2.0 ** -(digits + 1)!r})")
            vector = f"<{LANES} x {self.real}>"
            code.store(
                vector, u if self.double else code(f"fptrunc {wide} {u} to {vector}"), slots, draw
            )

    def _run_tape(self) -> None:
        code = self.code
        position = code.variable("ptr", self._pointer(self.job["tape"]))
        with code.forever() as end:
            call = code.load("ptr", position)
            block = code.load("i64", call)
            code.leave(end, unless=code.integer("icmp ne", block, 0))
            entries = code.at("i64", call, 1)
            after = code(f"call ptr {self._pointer(block)}(ptr {self.slots}, ptr {entries})")
            code.store("ptr", after, position)

    def _write_outputs(self, first: str, n_live: str, reducing: str) -> None:
        """To the results, or to the lines that are then summed."""
        code = self.code
        results = self._pointer(self.job["results"])
        with code.loop(0, LANES) as lane:
            item = code.integer("add", first, self._least(lane, code.integer("sub", n_live, 1)))
            own = code.at(self.real, results, code.integer("mul", item, self.n))
            line = code.at("double", self.lines, code.integer("mul", lane, self.width))
            code.store("ptr", self._choose(reducing, line, own, "ptr"), self.pointers, lane)
        self._transpose(self.n, self.slots, self._pointer(self.job["output_slots"]))

    def _transpose(self, count: str, slots: str, written: str | None) -> None:
        """Between the lanes' arrays and slots: into consecutive ones, or out of those `written`."""
        code, real = self.code, self.real
        side, squares = f"<{_SIDE} x {real}>", code.integer("and", count, -_SIDE)

        def in_slot(index: str, lane: str) -> str:
            if written is None:
                return code.at(real, code.at(f"<{LANES} x {real}>", slots, index), lane)
            return code.at(real, code.at("i8", slots, code.load("i64", written, index)), lane)

        with code.loop(0, LANES, _SIDE) as lane:
            lanes = [code.integer("add", lane, j) for j in range(_SIDE)]
            arrays = [code.load("ptr", self.pointers, each) for each in lanes]
            with code.loop(0, squares, _SIDE) as index:
                ends = [
                    [code.at(real, array, index) for array in arrays],
                    [in_slot(code.integer("add", index, j), lane) for j in range(_SIDE)],
                ]
                origins, targets = ends if written is None else ends[::-1]
                turned = self._turn([code.load(side, origin) for origin in origins])
                for value, target in zip(turned, targets, strict=True):
                    code.store(side, value, target)
            with code.loop(squares, count) as index:
                for array, each in zip(arrays, lanes, strict=True):
                    pair = [code.at(real, array, index), in_slot(index, each)]
                    origin, target = pair if written is None else pair[::-1]
                    code.store(real, code.load(real, origin), target)

    def _turn(self, square: list[str]) -> list[str]:
        side = f"<{_SIDE} x {self.real}>"

        def mix(a: str, b: str, places: tuple[int, ...]) -> str:
            listed = ", ".join(f"i32 {place}" for place in places)
            return self.code(f"shufflevector {side} {a}, {side} {b}, <{_SIDE} x i32> <{listed}>")

        pairs = [(square[i], square[i + 1]) for i in (0, 2)]
        even, odd = ([mix(*pair, (j, j + 4, j + 2, j + 6)) for pair in pairs] for j in (0, 1))
        return [mix(*part, (j, j + 1, j + 4, j + 5)) for j in (0, 2) for part in (even, odd)]  # type: ignore[call-arg, arg-type]

    @contextmanager
    def _outputs_of(self, line: str) -> Iterator[tuple[str, str]]:
        """Loop over a line, as an index and a vector of doubles."""
        code, side = self.code, f"<{_SIDE} x {self.real}>"
        with code.loop(0, self.width, _SIDE) as index:
            value = code.load(side, code.at(self.real, line, index))
            yield index, value if self.double else code(f"fpext {side} {value} to {_SUM}")

    def _add_to(self, sums: str, index: str, value: str) -> None:
        code = self.code
        place = code.at("double", sums, index)
        code.store(_SUM, code(f"fadd contract {_SUM} {code.load(_SUM, place)}, {value}"), place)

    def _accumulate(self, lane: str) -> None:
        """Add a lane to its row's sums if the flag after the outputs is a number."""
        code, job = self.code, self.job
        line = code.at("double", self.lines, code.integer("mul", lane, self.width))
        flags = code.at(
            "i8", self.slots, code.load("i64", self._pointer(job["output_slots"]), self.n)
        )
        flag, count = code.load(self.real, flags, lane), code.load("i64", self.count)
        moments = code.integer("icmp eq", job["reduction"], int(Reduction.MOMENTS))
        with code.when(code(f"fcmp ord {self.real} {flag}, {flag}")):
            code.store("i64", code.integer("add", count, 1), self.count)
            with (
                code.when(code(f"xor i1 {moments}, true")),
                self._outputs_of(line) as (index, value),
            ):
                self._add_to(self.sums, index, value)
            with code.when(moments):
                self._accumulate_products(line, count)
        number = code.integer("add", code.load("i64", self.simulations, lane), 1)
        with code.when(code.integer("icmp eq", number, job["n_sim"])):
            self._finish_row(code.load("i64", self.rows, lane), moments)

    def _accumulate_products(self, line: str, count: str) -> None:
        """Measured from the row's first simulation, so that a large mean cancels nothing."""
        code = self.code
        with code.when(code.integer("icmp eq", count, 0)), self._outputs_of(line) as (index, value):
            code.store(_SUM, value, code.at("double", self.origin, index))
        with self._outputs_of(line) as (index, value):
            origin = code.load(_SUM, code.at("double", self.origin, index))
            offset = code(f"fsub {_SUM} {value}, {origin}")
            code.store(_SUM, offset, code.at("double", self.offsets, index))
            self._add_to(self.sums, index, offset)
        with code.loop(0, self.width, _SIDE) as i:
            numbers = [code.integer("add", i, k) for k in range(_SIDE)]
            factors = [
                code.splat("double", code.load("double", self.offsets, k), _SIDE) for k in numbers
            ]
            lines = [
                code.at("double", self.products, code.integer("mul", k, self.width))
                for k in numbers
            ]
            with code.loop(i, self.width, _SIDE) as j:
                offset = code.load(_SUM, code.at("double", self.offsets, j))
                for factor, products in zip(factors, lines, strict=True):
                    self._add_to(products, j, code(f"fmul contract {_SUM} {factor}, {offset}"))

    def _finish_row(self, row: str, moments: str) -> None:
        """Write the means (n), the count, and for moments the covariance (n, n); start afresh."""
        code, n = self.code, self.n
        count = code(f"sitofp i64 {code.load('i64', self.count)} to double")
        extra = self._choose(moments, code.integer("mul", n, n), 0)
        length = code.integer("add", code.integer("add", n, 1), extra)
        line = code.at(
            self.real, self._pointer(self.job["results"]), code.integer("mul", row, length)
        )

        def put(value: str, index: str) -> None:
            value = value if self.double else code(f"fptrunc double {value} to float")
            code.store(self.real, value, line, index)

        put(count, n)
        with code.loop(0, n) as i:
            mean = code(f"fdiv double {code.load('double', self.sums, i)}, {count}")
            put(code(f"fadd double {mean}, {code.load('double', self.origin, i)}"), i)
            with code.when(moments), code.loop(i, n) as j:
                at = code.integer("add", code.integer("mul", i, self.width), j)
                of_means = code(f"fmul double {mean}, {code.load('double', self.sums, j)}")
                centred = code(f"fsub double {code.load('double', self.products, at)}, {of_means}")
                covariance = code(f"fdiv double {centred}, {code(f'fsub double {count}, 1.0')}")
                for a, b in ((i, j), (j, i)):
                    at = code.integer("add", code.integer("mul", code.integer("add", a, 1), n), b)
                    put(covariance, code.integer("add", at, 1))
        n_lines = self._choose(moments, code.integer("add", self.width, 3), 1)
        self._clear(self.sums, code.integer("mul", code.integer("mul", n_lines, self.width), 8))
        code.store("i64", "0", self.count)
