"""Inverse Cholesky factors of a batch of matrices, which PyTorch would make on one thread.

Row operations turn a matrix into the upper factor of L D L'. Made on the identity too, they give
the inverse of L, which is kept in the places that they clear.
"""

import functools

import torch
from torch import Tensor

from ._driver import SIDE, SUM
from ._emit import Module
from ._jit import Library
from ._text import ATTRIBUTES, Code
from ._threads import Task, run_on_threads

_JOB = (
    "next_matrix",
    "next_thread",
    "n_matrices",
    "size",
    "width",
    "matrices",
    "results",
    "scratch",
)
_SPAN = 4  # matrices that a thread takes at a time
_COST_OF_A_THREAD = 200_000  # in the matrices' sizes cubed


def inverse_factors(matrices: Tensor, diagonal: float) -> Tensor:
    """(B, m, m) -> (B, m, m), for symmetric matrices whose diagonal is taken to be `diagonal`.

    One that is not positive definite gives the identity.
    """
    n_matrices, size = matrices.shape[:2]
    width = -(-size // SIDE) * SIDE
    n_threads = min(torch.get_num_threads(), 1 + n_matrices * size**3 // _COST_OF_A_THREAD)
    matrices = matrices.contiguous()
    results = torch.empty_like(matrices)
    scratch = matrices.new_zeros(8 * n_threads * size * width, dtype=torch.uint8)  # of doubles
    addresses = [each.data_ptr() for each in (matrices, results, scratch)]
    task = _compiled(matrices.dtype == torch.float64, diagonal)
    run_on_threads(task, [0, 0, n_matrices, size, width, *addresses], n_threads)
    return results


@functools.cache
def _compiled(double: bool, diagonal: float) -> Task:
    return Task(Library(Module(_Emitter(double).emit(diagonal), set()), has_variables=True))


class _Emitter:
    def __init__(self, double: bool) -> None:
        code = self.code = Code()
        self.double, self.real = double, "double" if double else "float"
        self.job = {name: code.load("i64", "%job", index) for index, name in enumerate(_JOB)}
        self.size = self.job["size"]
        thread = code(f"atomicrmw add ptr {code.at('i64', '%job', 1)}, i64 1 monotonic")
        self.work = self._nth("scratch", "double", thread, self.job["width"])

    def emit(self, diagonal: float) -> str:
        code, n_matrices = self.code, self.job["n_matrices"]
        with code.forever() as end:
            start = code(f"atomicrmw add ptr %job, i64 {_SPAN} monotonic")
            code.leave(end, unless=code.integer("icmp slt", start, n_matrices))
            with code.loop(start, code.least(code.integer("add", start, _SPAN), n_matrices)) as at:
                self._read(self._nth("matrices", self.real, at, self.size), diagonal)
                self._write(self._nth("results", self.real, at, self.size), self._eliminate())
        code.do("ret void")
        sqrt = "declare double @llvm.sqrt.f64(double)"
        return "\n".join([code.define("void @drive(ptr %job)"), sqrt, ATTRIBUTES])

    def _nth(self, field: str, kind: str, index: str, width: str) -> str:
        code = self.code
        offset = code.integer("mul", code.integer("mul", index, self.size), width)
        return code.at(kind, code(f"inttoptr i64 {self.job[field]} to ptr"), offset)

    def _line(self, i: str) -> str:
        return self.code.at("double", self.work, self.code.integer("mul", i, self.job["width"]))

    def _read(self, matrix: str, diagonal: float) -> None:
        code = self.code
        with code.loop(0, self.size) as i:
            given, line = (
                code.at(self.real, matrix, code.integer("mul", i, self.size)),
                self._line(i),
            )
            with code.loop(0, self.size) as j:
                value = code.load(self.real, given, j)
                value = value if self.double else code(f"fpext float {value} to double")
                code.store("double", value, line, j)
            code.store("double", f"{diagonal:.17e}", line, i)

    def _eliminate(self) -> str:
        """Returns whether every pivot was positive."""
        code = self.code
        n_failed = code.variable("i64", "0")
        with code.loop(0, self.size) as k:
            above = self._line(k)
            pivot = code.load("double", above, k)
            failed = code(f"zext i1 {code(f'fcmp ule double {pivot}, 0.0')} to i64")
            code.store("i64", code.integer("add", code.load("i64", n_failed), failed), n_failed)
            inverse = code(f"fdiv double -1.0, {pivot}")
            with code.loop(code.integer("add", k, 1), self.size) as i:
                factor = code(f"fmul double {code.load('double', above, i)}, {inverse}")
                line, factors = self._line(i), code.splat("double", factor, SIDE)
                with code.loop(0, self.job["width"], SIDE) as j:
                    term = code.load(SUM, code.at("double", above, j))
                    term, place = code(f"fmul {SUM} {factors}, {term}"), code.at("double", line, j)
                    code.store(SUM, code(f"fadd {SUM} {code.load(SUM, place)}, {term}"), place)
                code.store("double", factor, line, k)
        return code.integer("icmp eq", code.load("i64", n_failed), 0)

    def _write(self, result: str, is_definite: str) -> None:
        code = self.code
        with code.loop(0, self.size) as i:
            line, out = self._line(i), code.at(self.real, result, code.integer("mul", i, self.size))

            def put(value: str, j: str) -> None:
                value = value if self.double else code(f"fptrunc double {value} to float")
                code.store(self.real, value, out, j)

            root = code(f"call double @llvm.sqrt.f64(double {code.load('double', line, i)})")
            scale = code(f"fdiv double 1.0, {root}")
            n_below = code.choose(is_definite, i, 0)
            with code.loop(0, n_below) as j:
                put(code(f"fmul double {code.load('double', line, j)}, {scale}"), j)
            with code.loop(n_below, self.size) as j:
                put("0.0", j)
            put(code.choose(is_definite, scale, "1.0", "double"), i)
