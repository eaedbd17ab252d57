"""Building a kernel for a card that is not here, and reading what it would need there."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchflimo._kernels._triton._launch import OPTIONS

from .stand_in import Launch

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx90a": GPUTarget("hip", "gfx90a", 64),
}
_TYPES = {
    **{torch.float64: "*fp64", torch.float32: "*fp32"},
    **{torch.int64: "*i64", torch.int32: "*i32", torch.uint8: "*u8", int: "i32"},
}


class Build(NamedTuple):
    seconds: float  # of processor time, with the assembler's
    registers: int  # of a thread
    spilled: int  # bytes that the kernel's functions store for want of registers


def cross_compile(launch: Launch, target: str) -> Build:
    kernel, constants = launch.kernel, dict(launch.constants)
    signature = dict(zip(kernel.arg_names, map(_TYPES.get, launch.types), strict=False))
    if not triton.__version__.startswith("3.2"):  # which wants the constants left out
        signature |= dict.fromkeys(constants, "constexpr")
    source, start = triton.compiler.ASTSource(kernel, signature, constants), _processor_time()
    built = triton.compile(source, target=TARGETS[target], options=dict(OPTIONS))
    seconds = _processor_time() - start
    if TARGETS[target].backend == "hip":
        text = built.asm["amdgcn"]
        return Build(
            seconds,
            _most(r"\.vgpr_count: +(\d+)", text),
            4 * _most(r"vgpr_spill_count: +(\d+)", text),
        )
    report = _assembler_report(built.asm["ptx"])
    spills = re.findall(r"(\d+) bytes spill stores", report)
    return Build(seconds, _most(r"Used (\d+) registers", report), sum(map(int, spills)))


def _assembler_report(ptx: str) -> str:
    """Triton does not keep it, so the assembler runs again."""
    assembler = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "ptxas"
    card = re.findall(r"\.target (\w+)", ptx)[0]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [assembler, "-v", "--fmad=false", f"--gpu-name={card}", "kernel.ptx"]
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stderr


def _most(pattern: str, text: str) -> int:
    return max(map(int, re.findall(pattern, text)))


def _processor_time() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system
