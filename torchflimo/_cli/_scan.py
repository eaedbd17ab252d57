"""torchflimo scan."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from ..io import write_table
from ..simulators import genome_scan
from ._data import input_files, read_loci
from ._fit import NOTHING_FITTED
from ._messages import note, say
from ._options import FileOptions, OutputOptions, PoolOptions, RunOptions
from ._outputs import check_outputs, save_plot, use_file_backend
from ._running import execution


def run_scan(
    file: str,
    settings: dict[str, Any],
    reading: FileOptions,
    pools: PoolOptions,
    output: OutputOptions,
    running: RunOptions,
) -> int:
    """`settings` are keywords of `genome_scan`."""
    out = output.out or "-"
    check_outputs(
        {"--out": out, "--plot": output.plot}, input_files(file, reading), running.checkpoint
    )
    loci = read_loci(file, reading, running.progress, pooled=pools.pool_size is not None)
    settings = settings | asdict(pools)
    if loci.are_reads and pools.pool_size is None:
        note("Each read counts as a gene copy. For pools of known size, give `pool_size=N`.")
        settings["pool_size"] = math.inf
    with execution(running) as how:
        scan = genome_scan(loci.counts, loci.sizes, loci.times - loci.times[0], **settings, **how)

    places = {"chromosome": loci.chromosome, "position": loci.position, "allele": loci.allele}
    described = {name: values for name, values in places.items() if values is not None}
    flags = {} if loci.allele is None else {"multiallelic": loci.multiallelic}
    table = pd.DataFrame(
        {"dataset": loci.names, **described, **scan.to_frame(output.level), **flags}, copy=False
    )
    if out != "-":
        write_table(table, out, output.format)
    try:
        if output.plot is not None:
            use_file_backend()
            from .. import plot

            save_plot(plot.manhattan(table), output.plot)
    finally:
        say(f"{replace(scan, notes=())!r}\n  multi-allelic: {loci.multiallelic.sum():,}")
        for text in scan.notes:
            note(text)
        if out == "-":
            write_table(table, out, output.format)
    return 0 if np.isfinite(scan.pvalue).any() else NOTHING_FITTED
