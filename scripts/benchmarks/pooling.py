"""The race with a pooling network as the summary, against JAX on one core."""

from report import Report

from .octiles import JAX_PACKAGES, OURS
from .racing import Contestant, duel
from .targets import Target

JAX = Contestant("JAX, Newton", "with_jax", needs=JAX_PACKAGES, chunks=(1, 4, 16, 64))


def run(report: Report, device: str) -> list[Target]:
    size = 4 if report.quick else 1024
    return duel("pooling", OURS, JAX, size, report, device, marks=(1.5, 3))
