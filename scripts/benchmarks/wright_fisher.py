"""The Wright-Fisher race: 10,000 loci, against JAX."""

from dataclasses import replace

from report import Report

from .octiles import COMPILED, EAGER
from .racing import Contestant, race, standings
from .targets import Target, time_ratios

JAX = Contestant("JAX, Gauss-Newton", "with_jax", needs=("jax", "optimistix"), chunks=(1, 8))


def run(report: Report, device: str) -> list[Target]:
    n_loci = 20 if report.quick else 10_000
    contestants = [replace(EAGER, most=2000), COMPILED, JAX]
    entries = race("wright_fisher", contestants, (20, n_loci), device, cold=not report.quick)
    report.table("wright-fisher-race", standings(entries, n_loci))
    name = "Wright-Fisher, compiled: times faster than JAX"
    return time_ratios(entries, n_loci, (name, JAX.name, COMPILED.name, 1, 3))
