"""The octile race against slower tools, which are given fewer data sets."""

from report import Report

from .octiles import JAX_PACKAGES, OURS
from .racing import Contestant, race, show_chunks, standings

JAX_DAMPED = Contestant(
    "JAX, Levenberg-Marquardt",
    "with_jax",
    {"damped": True},
    JAX_PACKAGES,
    most=2048,
    chunks=(1, 4, 8, 32),
)
TORCHMIN = Contestant("pytorch-minimize, a process per core", "with_torchmin", most=100)
PYABC = Contestant("pyABC", "with_pyabc", needs=("pyabc",), most=1, rehearses=False)


def run(report: Report, device: str) -> None:
    size = 4 if report.quick else 10_000
    contestants = [OURS, JAX_DAMPED, TORCHMIN, PYABC]
    entries = race("octiles", contestants, [size], device, cold=not report.quick)
    report.table("octiles-others", standings(entries, size))
    show_chunks(entries, size)
