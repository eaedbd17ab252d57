"""The race of L-BFGS on 200 coupled parameters, against JAX on one core."""

from report import Report

from .octiles import JAX_PACKAGES, OURS
from .racing import Contestant, duel
from .targets import Target

JAX = Contestant("JAX, L-BFGS", "with_jax", needs=JAX_PACKAGES, chunks=(1, 4, 16, 64))


def run(report: Report, device: str) -> list[Target]:
    size = 4 if report.quick else 256
    return duel("coupled", OURS, JAX, size, report, device, marks=(1, 2))
