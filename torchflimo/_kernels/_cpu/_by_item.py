"""The driver whose lanes are consecutive items, so that even a single row fills them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..._uniforms import HASH_INCREMENT, HASH_ROUNDS
from .._backend import Reduction
from ._driver import HASHED, NAN, SIDE, STORED, SUM, Driver
from ._text import LANES

WHOLE = f"<{LANES} x i64>"


class ByItem(Driver):
    @staticmethod
    def scratch_bytes(n_outputs: int, reduction: Reduction) -> int:
        """For each output its lanes, three sums and its products."""
        width = -(-n_outputs // SIDE) * SIDE
        lines = LANES + 3 + width * (reduction == Reduction.MOMENTS)
        return 0 if reduction == Reduction.NONE else -(-8 * width * lines // 64) * 64

    def __init__(self, double: bool) -> None:
        super().__init__(double)
        code = self.code
        self.width = code.integer("and", code.integer("add", self.n, SIDE - 1), -SIDE)
        self.lines = self.after_slots  # each lane's outputs
        self.sums, self.origin, self.offsets, self.products = (
            code.at("double", self.lines, code.integer("mul", self.width, LANES + index))
            for index in range(4)
        )
        self.rows, self.simulations = (code.variable(f"[{LANES} x i64]") for _ in range(2))
        self.held = code.variable("i64", "-1")  # the row of all lanes of the last tile, if just one
        self.count = code.variable("i64", "0")  # of a row's finite simulations so far

    def _work(self) -> None:
        code, job = self.code, self.job
        reducing = code.integer("icmp ne", job["reduction"], int(Reduction.NONE))
        with code.when(reducing):
            self._clear(self.lines, code.integer("sub", job["scratch_bytes"], job["slot_bytes"]))
        with self._spans() as (start, stop), code.loop(start, stop, self.tile) as first:
            n_live = code.least(code.integer("sub", stop, first), self.tile)
            self._locate(first, n_live)
            self._read_sources()
            self._run_tape()
            self._write_outputs(first, n_live, reducing)
            with code.when(reducing), code.loop(0, n_live) as lane:
                self._accumulate(lane)

    def _locate(self, first: str, n_live: str) -> None:
        """Each lane's row and simulation. Spare lanes repeat the last item."""
        code, n_sim = self.code, self.job["n_sim"]
        row = code.variable("i64", code.integer("udiv", first, n_sim))
        simulation = code.variable("i64", code.integer("urem", first, n_sim))
        with code.loop(0, self.tile) as lane:
            here, number = code.load("i64", row), code.load("i64", simulation)
            code.store("i64", here, self.rows, lane)
            code.store("i64", number, self.simulations, lane)
            more = code.integer("icmp slt", code.integer("add", lane, 1), n_live)
            number = code.integer("add", number, code(f"zext i1 {more} to i64"))
            ended = code.integer("icmp eq", number, n_sim)
            code.store("i64", code.choose(ended, 0, number), simulation)
            code.store("i64", code.integer("add", here, code(f"zext i1 {ended} to i64")), row)

    def _read_sources(self) -> None:
        code = self.code
        next_slot = code.variable("ptr", self.slots)
        first, last = (code.load("i64", self.rows, lane) for lane in (0, LANES - 1))
        moved = code.integer("icmp ne", last, code.load("i64", self.held))
        code.store("i64", code.choose(code.integer("icmp eq", first, last), first, -1), self.held)
        with code.loop(0, self.job["n_sources"]) as index:
            source = self._source(index)
            with code.loop(0, LANES) as lane:
                row = self._row_of(source, code.at("i64", self.rows, lane))
                number = code.load("i64", self.simulations, lane)
                offset = code.integer("mul", number, source["simulation_bytes"])
                code.store("ptr", code.at("i8", row, offset), self.pointers, lane)
            slots = code.load("ptr", next_slot)
            new = code(f"or i1 {moved}, {code.integer('icmp ne', source['simulation_bytes'], 0)}")
            with code.when(
                code(f"and i1 {new}, {code.integer('icmp eq', source['kind'], STORED)}")
            ):
                self._transpose(source["count"], self._consecutive(slots), inward=True)
            with code.when(code.integer("icmp ne", source["kind"], STORED)):
                self._hash(source, slots)
            code.store("ptr", code.at(self.vector, slots, source["count"]), next_slot)

    def _hash(self, source: dict[str, str], slots: str) -> None:
        """From the key that each lane points at."""
        code = self.code
        keys = code.variable(f"[{LANES} x i64]")
        with code.loop(0, LANES) as lane:
            code.store("i64", code.load("i64", code.load("ptr", self.pointers, lane)), keys, lane)
        uniforms = self._hasher(source, code.load(WHOLE, keys), code.load(WHOLE, self.simulations))
        with code.loop(0, source["count"]) as draw:
            jump = code.integer("mul", code.integer("add", draw, 1), HASH_INCREMENT)
            code.store(self.vector, uniforms(code.splat("i64", jump)), slots, draw)

    def _hasher(self, source: dict[str, str], keys: str, numbers: str) -> Callable[[str], str]:
        """The uniforms of `_uniforms`, to the bit, for vectors of keys and of simulations.

        The function takes a vector of (draw + 1) HASH_INCREMENT.
        """
        code = self.code

        def each(operation: str, a: str, b: str | int) -> str:
            return code(
                f"{operation} {WHOLE} {a}, {f'splat (i64 {b})' if isinstance(b, int) else b}"
            )

        paired = code.splat("i64", code.integer("sub", source["kind"], HASHED))  # 1 or 0
        mirror = each(
            "sub", "zeroinitializer", each("and", numbers, paired)
        )  # 1 - u flips the bits
        mirror = each("xor", mirror, -(2**63))
        stride = code.splat("i64", code.integer("mul", source["count"], HASH_INCREMENT))
        base = each("add", keys, each("mul", each("lshr", numbers, paired), stride))

        def uniforms(jumps: str) -> str:
            bits = each("add", base, jumps)
            for shift, multiplier in HASH_ROUNDS:
                bits = each("mul", each("xor", bits, each("lshr", bits, shift)), multiplier)
            # The leading bits become the fraction of a double in [1, 2).
            digits, wide = 52 if self.double else 23, f"<{LANES} x double>"
            bits = each("shl", each("lshr", each("xor", bits, mirror), 64 - digits), 52 - digits)
            above_one = code(f"bitcast {WHOLE} {each('or', bits, 1023 << 52)} to {wide}")
            u = code(f"fsub {wide} {above_one}, splat (double {1 - 2.0 ** -(digits + 1)!r})")
            return u if self.double else code(f"fptrunc {wide} {u} to {self.vector}")

        return uniforms

    def _write_outputs(self, first: str, n_live: str, reducing: str) -> None:
        """To the results, or to the lines that are then summed."""
        code = self.code
        results = self._pointer(self.job["results"])
        with code.loop(0, LANES) as lane:
            item = code.integer("add", first, code.least(lane, code.integer("sub", n_live, 1)))
            own = code.at(self.real, results, code.integer("mul", item, self.n))
            line = code.at("double", self.lines, code.integer("mul", lane, self.width))
            code.store("ptr", code.choose(reducing, line, own, "ptr"), self.pointers, lane)
        self._transpose(self.n, self._output, inward=False)

    @contextmanager
    def _outputs_of(self, line: str) -> Iterator[tuple[str, str]]:
        """Loop over a line, as an index and a vector of doubles."""
        code, side = self.code, f"<{SIDE} x {self.real}>"
        with code.loop(0, self.width, SIDE) as index:
            value = code.load(side, code.at(self.real, line, index))
            yield index, value if self.double else code(f"fpext {side} {value} to {SUM}")

    def _add_to(self, sums: str, index: str, value: str) -> None:
        code = self.code
        place = code.at("double", sums, index)
        code.store(SUM, code(f"fadd {SUM} {code.load(SUM, place)}, {value}"), place)

    def _accumulate(self, lane: str) -> None:
        """Add a lane to its row's sums if the flag after the outputs is a number."""
        code, job = self.code, self.job
        line = code.at("double", self.lines, code.integer("mul", lane, self.width))
        flag, count = code.load(self.real, self._output(self.n), lane), code.load("i64", self.count)
        moments = self._reduces_to(Reduction.MOMENTS)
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
            code.store(SUM, value, code.at("double", self.origin, index))
        with self._outputs_of(line) as (index, value):
            origin = code.load(SUM, code.at("double", self.origin, index))
            offset = code(f"fsub {SUM} {value}, {origin}")
            code.store(SUM, offset, code.at("double", self.offsets, index))
            self._add_to(self.sums, index, offset)
        with code.loop(0, self.width, SIDE) as i:
            numbers = [code.integer("add", i, k) for k in range(SIDE)]
            factors = [
                code.splat("double", code.load("double", self.offsets, k), SIDE) for k in numbers
            ]
            lines = [
                code.at("double", self.products, code.integer("mul", k, self.width))
                for k in numbers
            ]
            with code.loop(i, self.width, SIDE) as j:
                offset = code.load(SUM, code.at("double", self.offsets, j))
                for factor, products in zip(factors, lines, strict=True):
                    place = code.at("double", products, j)
                    code.store(SUM, self._fma(factor, offset, code.load(SUM, place)), place)

    def _finish_row(self, row: str, moments: str) -> None:
        """Write the means (n), the count, and for moments the covariance (n, n); start afresh."""
        code, n = self.code, self.n
        count = code(f"sitofp i64 {code.load('i64', self.count)} to double")
        extra = code.choose(moments, code.integer("mul", n, n), 0)
        length = code.integer("add", code.integer("add", n, 1), extra)
        line = code.at(
            self.real, self._pointer(self.job["results"]), code.integer("mul", row, length)
        )

        def put(value: str, index: str) -> None:
            value = value if self.double else code(f"fptrunc double {value} to float")
            code.store(self.real, value, line, index)

        put(count, n)
        count = code.choose(
            code(f"fcmp olt double {count}, {self._least_count()}"), NAN, count, "double"
        )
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
        n_lines = code.choose(moments, code.integer("add", self.width, 3), 1)
        self._clear(self.sums, code.integer("mul", code.integer("mul", n_lines, self.width), 8))
        code.store("i64", "0", self.count)
