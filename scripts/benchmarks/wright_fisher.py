"""The Wright-Fisher race: 10,000 loci, against JAX. Our simulator is a plain Python loop."""

from dataclasses import replace

from report import Report

from .octiles import EAGER, JAX_PACKAGES, OURS
from .racing import Contestant, race, show_chunks, speed_up, standings
from .targets import Target

JAX = Contestant("JAX, Gauss-Newton", "with_jax", needs=JAX_PACKAGES, chunks=(1, 4, 8, 32, 128))


def run(report: Report, device: str) -> list[Target]:
    n_loci = 4 if report.quick else 10_000
    contestants = [OURS, replace(EAGER, most=2000), JAX]
    entries = race("wright_fisher", contestants, [n_loci], device, cold=not report.quick)
    report.table("wright-fisher-race", standings(entries, n_loci))
    show_chunks(entries, n_loci)
    if JAX.name not in entries:
        return []
    ours, jax = (entries[each.name].laps[n_loci] for each in (OURS, JAX))
    title = f"Wright-Fisher, {ours.solved:.2%} solved: times quicker than JAX"
    return [speed_up(title, ours, jax, 1.5, 3)]
