"""Triton's compiler takes our kernels for real cards, which needs no card."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

# In a process of its own, since this one has told Triton to interpret.
PROGRAM = """
import sys
import torch
from benchmarks.cross_compiling import Launch, cross_compile
from torchflimo._kernels import Hashed, Reduction
from torchflimo._kernels._program import build
from torchflimo._kernels._fusion import record
from torchflimo._kernels._triton._launch import Card, TritonExecutable

class Compiling(TritonExecutable):
    def launch(self, kernel, n_programs, *arguments, **constants):
        print(cross_compile(Launch.of(kernel, arguments, constants), target).registers)

tape = record(build(lambda u: [(u - 0.5).to("score", u).to("tanh").to("round") / u, 0], 1))
target, lanes, dtype = sys.argv[1], int(sys.argv[2]), getattr(torch, sys.argv[3])
executable = Compiling(tape, dtype, 99, torch.device("cpu"), Card(lanes, 1, 2**30))
executable.run([Hashed(torch.arange(2), 1)], 2, 3, Reduction.MOMENTS)
"""


@pytest.mark.parametrize("card", ["sm_80 32 float32", "gfx90a 64 float64"])
def test_a_kernel_and_its_sums_compile(card, tmp_path):
    pytest.importorskip("triton", minversion="3.2")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *card.split()],
        cwd=Path(__file__).parents[2] / "scripts",
        env=environment | {"TRITON_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    if "ROCm linker" in done.stderr:
        pytest.skip("this Triton needs ROCm to build for AMD")
    assert done.returncode == 0, done.stderr[-3000:]
    assert [0 < int(registers) < 255 for registers in done.stdout.split()] == [True] * 2
