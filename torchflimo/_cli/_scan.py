"""torchflimo scan."""

from typing import Any

import numpy as np
import pandas as pd

from ..io._write import write_table
from ..simulators import genome_scan
from ._data import input_files, read_loci
from ._fit import NOTHING_FITTED
from ._messages import say
from ._options import FileOptions, OutputOptions, RunOptions
from ._outputs import check_outputs, save_plot, use_file_backend
from ._running import execution


def run_scan(
    file: str,
    settings: dict[str, Any],
    reading: FileOptions,
    output: OutputOptions,
    running: RunOptions,
) -> int:
    """`settings` are keywords of `genome_scan`."""
    out = output.out or "-"
    check_outputs({"--out": out, "--plot": output.plot}, input_files(file, reading))
    loci = read_loci(file, reading)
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
        say(f"{scan!r}\n  multi-allelic: {loci.multiallelic.sum():,}")
        if out == "-":
            write_table(table, out, output.format)
    return 0 if np.isfinite(scan.pvalue).any() else NOTHING_FITTED
