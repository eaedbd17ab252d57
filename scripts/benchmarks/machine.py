"""The hardware and the versions behind the figures."""

import platform
import re
from importlib import metadata
from pathlib import Path

import psutil
import torch
from report import Report

from .measuring import n_cores

_PACKAGES = (
    *("torchflimo", "torch", "llvmlite", "numpy", "scipy"),
    *("jax", "optimistix", "numba", "pyabc", "pytorch-minimize"),
)


def run(report: Report, device: str) -> None:
    facts = {
        "Processor": _processor(),
        "Cores used": f"{n_cores()} logical, of a machine with {psutil.cpu_count(False)} physical",
        "Memory": f"{psutil.virtual_memory().total / 2**30:.0f} GiB",
        "Device": torch.cuda.get_device_name(device) if device.startswith("cuda") else device,
        "System": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "Packages": ", ".join(map(_version, _PACKAGES)),
    }
    report.table("machine", [{"Item": item, "Value": value} for item, value in facts.items()])


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor()


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"
