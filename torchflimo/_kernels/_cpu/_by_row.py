"""The driver whose lanes are rows, for large batches. Its results are those of `ByItem` to the bit.

It takes two sources: what each row has, and the noise. A row's numbers are transposed once and not
for each simulation, noise that all rows share not at all, and the sums stay in their lanes.
"""

from .._backend import Reduction
from ._driver import NAN, SIDE, SUM, Driver
from ._text import LANES

_WIDE = f"<{LANES} x double>"
_PARTS = LANES // SIDE
_DEPTH = 8  # simulations whose products are added at once; their factors fill half the registers
_BYTES = 8 * LANES


class ByRow(Driver):
    @staticmethod
    def scratch_bytes(n_outputs: int, reduction: Reduction) -> int:
        """For each output a result, two sums, its offsets and products."""
        products = (_DEPTH + n_outputs) * (reduction == Reduction.MOMENTS)
        return _BYTES * (1 + n_outputs * (3 + products))

    def __init__(self, double: bool) -> None:
        super().__init__(double)
        code, n = self.code, self.n
        self.own, self.noise = self._source(0), self._source(1)
        self.staged = self.after_slots  # n + 1 results on their way out
        self.sums = code.at(_WIDE, self.staged, code.integer("add", n, 1))
        self.origin, self.offsets, self.products = (
            code.at(_WIDE, self.sums, code.integer("mul", n, index)) for index in (1, 2, 2 + _DEPTH)
        )
        self.rows = code.variable(f"[{LANES} x i64]")
        self.noises = code.variable(f"[{LANES} x ptr]")
        self.count = code.variable(_WIDE)  # of each row's finite simulations so far

    def _work(self) -> None:
        code, n_sim = self.code, self.job["n_sim"]
        reducing = code(f"xor i1 {self._reduces_to(Reduction.NONE)}, true")
        with self._spans() as span:
            start, stop = (code.integer("udiv", each, n_sim) for each in span)
            with code.loop(start, stop, LANES) as first:
                self._start_rows(first, code.integer("sub", stop, 1))
                with code.loop(0, n_sim) as simulation:
                    self._read_noise(simulation)
                    self._run_tape()
                    with code.when(self._reduces_to(Reduction.NONE)):
                        length = code.integer("mul", n_sim, self.n)
                        self._aim_at_results(length, code.integer("mul", simulation, self.n))
                        self._transpose(self.n, self._output, inward=False)
                    with code.when(reducing):
                        self._accumulate(simulation)
                with code.when(reducing):
                    self._finish_rows()

    def _start_rows(self, first: str, last: str) -> None:
        """Spare lanes repeat the last row."""
        code = self.code
        with code.loop(0, LANES) as lane:
            row = code.at("i64", self.rows, lane)
            code.store("i64", code.least(code.integer("add", first, lane), last), row)
            code.store("ptr", self._row_of(self.own, row), self.pointers, lane)
            code.store("ptr", self._row_of(self.noise, row), self.noises, lane)
        self._transpose(self.own["count"], self._consecutive(self.slots), inward=True)
        n_lines = code.choose(
            self._reduces_to(Reduction.MOMENTS), code.integer("add", self.n, 2 + _DEPTH), 2
        )
        self._clear(self.sums, code.integer("mul", code.integer("mul", n_lines, self.n), _BYTES))
        code.store(_WIDE, "zeroinitializer", self.count)

    def _read_noise(self, simulation: str) -> None:
        code, noise, vector = self.code, self.noise, self.vector
        slots = code.at(vector, self.slots, self.own["count"])
        offset = code.integer("mul", simulation, noise["simulation_bytes"])
        with code.when(code.integer("icmp eq", noise["row_bytes"], 0)):
            numbers = code.at("i8", self._pointer(noise["values"]), offset)
            with code.loop(0, noise["count"]) as index:
                shared = code.splat(self.real, code.load(self.real, numbers, index))
                code.store(vector, shared, slots, index)
        with code.when(code.integer("icmp ne", noise["row_bytes"], 0)):
            with code.loop(0, LANES) as lane:
                place = code.at("i8", code.load("ptr", self.noises, lane), offset)
                code.store("ptr", place, self.pointers, lane)
            self._transpose(noise["count"], self._consecutive(slots), inward=True)

    def _aim_at_results(self, length: str, offset: str | int) -> None:
        """Point each lane `offset` numbers into its row's results, of which there are `length`."""
        code = self.code
        with code.loop(0, LANES) as lane:
            start = code.integer("mul", code.load("i64", self.rows, lane), length)
            at = code.integer("add", start, offset)
            place = code.at(self.real, self._pointer(self.job["results"]), at)
            code.store("ptr", place, self.pointers, lane)

    def _wide(self, operation: str, a: str, b: str) -> str:
        return self.code(f"{operation} {_WIDE} {a}, {b}")

    def _where(self, mask: str, a: str, b: str = "zeroinitializer") -> str:
        return self.code(f"select <{LANES} x i1> {mask}, {_WIDE} {a}, {_WIDE} {b}")

    def _read_output(self, index: str) -> str:
        value = self.code.load(self.vector, self._output(index))
        return value if self.double else self.code(f"fpext {self.vector} {value} to {_WIDE}")

    def _add_to_sum(self, index: str, value: str) -> None:
        code = self.code
        total = self._wide("fadd", code.load(_WIDE, self.sums, index), value)
        code.store(_WIDE, total, self.sums, index)

    def _accumulate(self, simulation: str) -> None:
        """A lane whose flag is NaN adds zeros, which change nothing."""
        code, flag = self.code, self._read_output(self.n)
        finite, count = self._wide("fcmp ord", flag, flag), code.load(_WIDE, self.count)
        more = self._wide("fadd", count, self._where(finite, "splat (double 1.0)"))
        code.store(_WIDE, more, self.count)
        with code.when(self._reduces_to(Reduction.MEAN)), code.loop(0, self.n) as index:
            self._add_to_sum(index, self._where(finite, self._read_output(index)))
        with code.when(self._reduces_to(Reduction.MOMENTS)):
            # Measured from the row's first simulation, so that a large mean cancels nothing.
            is_first = self._wide("fcmp oeq", count, "zeroinitializer")
            depth = code.integer("urem", simulation, _DEPTH)
            with code.loop(0, self.n) as index:
                value = self._read_output(index)
                origin = self._where(is_first, value, code.load(_WIDE, self.origin, index))
                code.store(_WIDE, origin, self.origin, index)
                offset = self._where(finite, self._wide("fsub", value, origin))
                self._add_to_sum(index, offset)
                self._keep_offset(offset, index, depth)
            is_last = code.integer("icmp eq", code.integer("add", simulation, 1), self.job["n_sim"])
            with code.when(code(f"or i1 {is_last}, {code.integer('icmp eq', depth, _DEPTH - 1)}")):
                self._add_products(depth)

    def _offsets_of(self, part: str | int, index: str) -> str:
        """The _DEPTH offsets of an output in SIDE of the lanes. A part's lie together in memory."""
        code = self.code
        line = code.integer("add", code.integer("mul", part, self.n), index)
        return code.at(f"[{_DEPTH} x {SUM}]", self.offsets, line)

    def _keep_offset(self, offset: str, index: str, depth: str) -> None:
        for part in range(_PARTS):
            lanes = ", ".join(f"i32 {SIDE * part + lane}" for lane in range(SIDE))
            some = self.code(
                f"shufflevector {_WIDE} {offset}, {_WIDE} poison, <{SIDE} x i32> <{lanes}>"
            )
            self.code.store(SUM, some, self._offsets_of(part, index), depth)

    def _add_products(self, last: str) -> None:
        """Those of the offsets up to this depth, to the upper triangle."""
        code, n = self.code, self.n
        with code.loop(code.integer("add", last, 1), _DEPTH) as depth, code.loop(0, n) as index:
            self._keep_offset("zeroinitializer", index, depth)
        with code.loop(0, _PARTS) as part, code.loop(0, n) as i:
            own = self._offsets_of(part, i)
            factors = [code.load(SUM, own, at) for at in range(_DEPTH)]
            with code.loop(i, n) as j:
                place, other = code.at(SUM, self._product(i, j), part), self._offsets_of(part, j)
                total = code.load(SUM, place)
                for at, factor in enumerate(factors):
                    total = self._fma(factor, code.load(SUM, other, at), total)
                code.store(SUM, total, place)

    def _product(self, i: str, j: str) -> str:
        code = self.code
        return code.at(_WIDE, self.products, code.integer("add", code.integer("mul", i, self.n), j))

    def _stage(self, value: str, index: str) -> None:
        value = value if self.double else self.code(f"fptrunc {_WIDE} {value} to {self.vector}")
        self.code.store(self.vector, value, self.staged, index)

    def _finish_rows(self) -> None:
        """Write the means (n) and the count, and for moments the covariance, a line at a time."""
        code, n, count = self.code, self.n, self.code.load(_WIDE, self.count)
        n_lines = code.choose(self._reduces_to(Reduction.MOMENTS), n, 0)
        head = code.integer("add", n, 1)
        length = code.integer("add", head, code.integer("mul", n_lines, n))
        few = self._wide("fcmp olt", count, code.splat("double", self._least_count()))
        divisor = self._where(few, f"splat (double {NAN})", count)
        with code.loop(0, n) as i:
            mean = self._wide("fdiv", code.load(_WIDE, self.sums, i), divisor)
            self._stage(self._wide("fadd", mean, code.load(_WIDE, self.origin, i)), i)
            code.store(_WIDE, mean, self.origin, i)  # from here on, the mean offset
        self._stage(count, n)
        self._write_staged(head, length, 0)
        freedom = self._wide("fsub", count, "splat (double 1.0)")
        with code.loop(0, n_lines) as line:
            with code.loop(0, n) as column:
                i = code.least(line, column)
                j = code.integer("sub", code.integer("add", line, column), i)
                mean, total = code.load(_WIDE, self.origin, i), code.load(_WIDE, self.sums, j)
                product = code.load(_WIDE, self._product(i, j))
                centred = self._wide("fsub", product, self._wide("fmul", mean, total))
                self._stage(self._wide("fdiv", centred, freedom), column)
            self._write_staged(n, length, code.integer("add", head, code.integer("mul", line, n)))

    def _write_staged(self, count: str, length: str, offset: str | int) -> None:
        self._aim_at_results(length, offset)
        self._transpose(count, self._consecutive(self.staged), inward=False)
