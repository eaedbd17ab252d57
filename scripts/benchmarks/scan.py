"""Time and peak memory of `torchflimo scan`, from a sync file to a table, as the file grows."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from report import Report

TIMES = (0, 15, 30, 45, 60)
N_REPLICATES, NE, COVERAGE = 2, 500, 60
_LOCI_AT_ONCE = 20_000
# On Linux, getrusage would count the memory of the process that started this one.
_MEASURED_COMMAND = """
import pathlib, resource, runpy, sys

status = 0
try:
    runpy.run_module("torchflimo", run_name="__main__")
except SystemExit as stop:
    status = stop.code
if sys.platform == "linux":
    print(1024 * int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(status)
"""


def run(report: Report, device: str) -> None:
    sizes = [200] if report.quick else [100_000, 1_000_000]
    measured = [measure(n_loci, device) for n_loci in sizes]
    rows = [
        {
            "Loci": n_loci,
            "File, MB": file_bytes / 1e6,
            "Seconds": seconds,
            "Times the first": seconds / measured[0][1],
            "Loci per second": n_loci / seconds,
            "Peak memory, GB": peak_bytes / 1e9,
        }
        for n_loci, (file_bytes, seconds, peak_bytes) in zip(sizes, measured, strict=True)
    ]
    report.table("scan-scaling", rows)


def measure(n_loci: int, device: str) -> tuple[int, float, int]:
    """The file's bytes, and the whole command's seconds and peak bytes. It estimates ne."""
    with tempfile.TemporaryDirectory() as folder:
        sync, table = Path(folder, "loci.sync"), Path(folder, "scan.csv")
        write_sync(sync, n_loci)
        arguments = ["scan", str(sync), "--out", str(table), "--device", device]
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _MEASURED_COMMAND, *arguments], capture_output=True, text=True
        )
        seconds = time.perf_counter() - started
        if done.returncode:
            raise RuntimeError(f"The scan failed:\n{done.stderr}")
        with table.open() as lines:
            if (n_rows := sum(1 for _ in lines) - 1) != n_loci:
                raise RuntimeError(f"The scan of {n_loci} loci wrote {n_rows} rows.")
        return sync.stat().st_size, seconds, int(done.stdout)


def write_sync(path: Path, n_loci: int) -> None:
    """Pooled reads from binomial drift, with 1% of the loci under genic selection of 0.05."""
    random = np.random.default_rng(0)
    names = [f"T{t}_R{r + 1}" for t in TIMES for r in range(N_REPLICATES)]
    line = "chr%d\t%d\tA" + "\t%d:0:0:%d:0:0" * len(names)
    with path.open("w") as stream:
        stream.write("\t".join(["chr", "pos", "ref", *names]) + "\n")
        for start in range(0, n_loci, _LOCI_AT_ONCE):
            loci = np.arange(start, min(start + _LOCI_AT_ONCE, n_loci))
            fitness = np.where(random.random((len(loci), 1)) < 0.01, 1.05, 1.0)
            x = random.uniform(0.05, 0.95, (len(loci), 1)).repeat(N_REPLICATES, 1)
            columns = [1 + 5 * loci // n_loci, 100 * (loci + 1)]
            for generation in range(TIMES[-1] + 1):
                if generation in TIMES:
                    depth = random.poisson(COVERAGE, x.shape)
                    reads = random.binomial(depth, x)
                    columns += list(np.stack([depth - reads, reads], -1).reshape(len(loci), -1).T)
                x = random.binomial(NE, fitness * x / (fitness * x + (1 - x))) / NE
            np.savetxt(stream, np.stack(columns, 1), fmt=line)
