"""Fit the bundled models on a GPU and on the CPU, compare the answers, and print timings."""

import argparse
import platform
import time
import warnings
from collections.abc import Callable, Sequence
from importlib import metadata

import torch
from benchmarks import baseline
from benchmarks.workloads import load
from report import show, show_progress

import torchflimo

# Data sets that are timed on the device. The first few of them are compared with the CPU.
BATCHES = {
    "Normal(100)": 100_000,
    "GAndK(1000)": 20_000,
    "WrightFisher, 45 generations": 100_000,
    "Ricker(50)": 2000,
    "examples/sir.py": 500,
}
N_COMPARED = 200
# In standard errors, for the median data set. A smooth fit differs by its solver's tolerance. On a
# rough landscape, rounding may act as another seed would: 0.14 with the default 50 simulations.
MOST_SHIFT = {"smooth": 0.02, "rough": 0.3}
MOST_STDERR_CHANGE = {"smooth": 0.02, "rough": 0.2}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default="cuda", help="cuda, cuda:1, mps or the like")
    parser.add_argument("--quick", action="store_true", help="one small batch")
    arguments = parser.parse_args(argv)
    device, batches = arguments.device, {"Normal(100)": 20} if arguments.quick else BATCHES
    precisions = ["float32"] if device == "mps" else ["float64", "float32"]
    try:
        torchflimo.draw_uniforms(1, 1, 1, device=device, dtype=torch.float32)
    except ValueError as error:
        raise SystemExit(str(error)) from error
    print(describe(device))
    rows = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name, n_datasets in batches.items():
            for precision in precisions:
                rows.append(check(name, n_datasets, device, precision))
                show_progress(rows[-1])
    show(describe(device), rows)
    for text in dict.fromkeys(str(each.message) for each in caught):
        print(f"Warning: {text}")
    print("Please send all of this to the developers, whatever it says.")
    if any(row["Agrees"] != "yes" for row in rows):
        raise SystemExit(f"{device} does not give the CPU's answers. Do not rely on it.")


def describe(device: str) -> str:
    card = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    versions = [f"{name} {version(name)}" for name in ("torchflimo", "torch", "triton")]
    return ", ".join([card, platform.platform(), f"{torch.get_num_threads()} threads", *versions])


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not found"


def check(name: str, n_datasets: int, device: str, precision: str) -> dict[str, object]:
    workload, dtype = load(name, baseline.ROOT), getattr(torch, precision)
    data = workload.simulate(n_datasets).astype(precision)
    on_device = workload.batch_call(data, device, dtype=dtype)
    on_cpu = workload.batch_call(data[:N_COMPARED], "cpu", dtype=dtype)
    (_, first), (found, later) = timed(on_device), timed(on_device)
    _, (expected, cpu_seconds) = on_cpu(), timed(on_cpu)
    n = len(expected.estimate)
    shift = (found.estimate[:n].cpu() - expected.estimate) / expected.stderr
    change = found.stderr[:n].cpu() / expected.stderr - 1
    shift, change = (float(each.abs().nan_to_num(1e9).amax(1).median()) for each in (shift, change))
    kind = "rough" if expected.method == "secant" else "smooth"
    return {
        "Model": name,
        "Precision": precision,
        "Backend": found.settings["backend"],
        "Agrees": "yes"
        if shift <= MOST_SHIFT[kind] and change <= MOST_STDERR_CHANGE[kind]
        else "NO",
        "Shift in standard errors": shift,
        "Change of standard errors": change,
        "Data sets": n_datasets,
        "First call, s": first,
        "Microseconds per fit": 1e6 * later / n_datasets,
        "On the CPU": 1e6 * cpu_seconds / n,
    }


def timed(call: Callable[[], torchflimo.Fit]) -> tuple[torchflimo.Fit, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


if __name__ == "__main__":
    main()
