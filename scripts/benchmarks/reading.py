"""Processor time and peak memory of reading a VCF, as the file grows."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from report import Report

TIMES, SAMPLES_AT_A_TIME, MISSING_SHARE = (0, 15, 30, 45, 60), 20, 0.1
_SITES_AT_ONCE = 20_000
_CALLS = np.array([b"\t0/0", b"\t0/1", b"\t1/1", b"\t./."])
# In a process of its own. It first reads a tiny file, so that imports are not counted.
_MEASURED_READ = """
import pathlib, resource, sys, time
from torchflimo.io import read_allele_counts

def peak():
    if sys.platform == "linux":  # getrusage would count the memory of the parent process
        status = pathlib.Path("/proc/self/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

tiny, path, samples = sys.argv[1:]
read_allele_counts(tiny, samples=samples)
before, started = peak(), time.process_time()
loci = read_allele_counts(path, samples=samples)
seconds, grown = time.process_time() - started, peak() - before
held = sum(value.nbytes for value in vars(loci).values() if hasattr(value, "nbytes"))
held += sys.getsizeof(loci.names) + sum(-(-sys.getsizeof(name) // 16) * 16 for name in loci.names)
print(len(loci.names), loci.counts.sum(dtype=int), seconds, grown, held)
"""


def run(report: Report, device: str) -> None:
    sizes = [200] if report.quick else [100_000, 1_000_000]
    measured = [measure(n_sites) for n_sites in sizes]
    rows = [
        {
            "Sites": n_sites,
            "File, MB": file_bytes / 1e6,
            "Processor seconds": seconds,
            "Times the first": seconds / measured[0][1],
            "Result, MB": held / 1e6,
            "Peak memory beyond the result, MB": (grown - held) / 1e6,
        }
        for n_sites, (file_bytes, seconds, grown, held) in zip(sizes, measured, strict=True)
    ]
    report.table("vcf-reading", rows)


def measure(n_sites: int) -> tuple[int, float, int, int]:
    """The file's bytes, and the read's seconds, growth of peak memory and bytes of result."""
    with tempfile.TemporaryDirectory() as folder:
        tiny, vcf, samples = (Path(folder, name) for name in ("tiny.vcf", "a.vcf", "samples.csv"))
        generations = np.repeat(TIMES, SAMPLES_AT_A_TIME)
        samples.write_text("id,gen\n" + "".join(f"s{i},{t}\n" for i, t in enumerate(generations)))
        write_vcf(tiny, 10, len(generations))
        n_copies = write_vcf(vcf, n_sites, len(generations))
        command = [sys.executable, "-c", _MEASURED_READ, str(tiny), str(vcf), str(samples)]
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"The read failed:\n{done.stderr}")
        n_read, n_counted, seconds, grown, held = done.stdout.split()
        if (int(n_read), int(n_counted)) != (n_sites, n_copies):
            raise RuntimeError(f"Read {n_read} sites with {n_counted} copies, not {n_copies}.")
        return vcf.stat().st_size, float(seconds), int(grown), int(held)


def write_vcf(path: Path, n_sites: int, n_samples: int) -> int:
    """Diploid genotypes, some missing. Returns the number of copies of ALT."""
    random, n_copies = np.random.default_rng(0), 0
    names = "".join(f"\ts{number}" for number in range(n_samples))
    with path.open("wb") as stream:
        stream.write(b"##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT")
        stream.write(f"{names}\n".encode())
        for start in range(0, n_sites, _SITES_AT_ONCE):
            n = min(_SITES_AT_ONCE, n_sites - start)
            copies = random.binomial(2, random.uniform(0.05, 0.95, (n, 1)), (n, n_samples))
            missing = random.random(copies.shape) < MISSING_SHARE
            n_copies += int(copies[~missing].sum())
            for site, calls in enumerate(_CALLS[np.where(missing, -1, copies)], start + 1):
                stream.write(b"1\t%d\t.\tA\tG\t.\tPASS\t.\tGT%b\n" % (100 * site, calls.tobytes()))
    return n_copies
