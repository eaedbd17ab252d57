"""The octile race on 10,000 data sets. All have the same cores, and none gives standard errors."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from report import Report

from .racing import Contestant, Lap, race, show_chunks, speed_up, standings
from .targets import Target

JAX_PACKAGES = ("jax", "optimistix")
OURS = Contestant("torchflimo", "with_torchflimo")
EAGER = Contestant("torchflimo, compile=False", "with_torchflimo", {"compile": False})
JAX = Contestant(
    "JAX, projected Newton", "with_jax", needs=JAX_PACKAGES, chunks=(1, 4, 8, 16, 64, 256)
)
SCIPY = Contestant("SciPy loop, a process per core", "with_scipy", most=400)
NUMBA = Contestant("Numba, fused by hand", "with_numba", needs=("numba",))


def run(report: Report, device: str) -> list[Target]:
    size = 8 if report.quick else 10_000
    contestants = [OURS, EAGER, JAX, NUMBA, SCIPY]
    entries = race("octiles", contestants, [size], device, cold=not report.quick)
    report.table("octiles", standings(entries, size))
    show_chunks(entries, size)
    laps = {name: entry.laps[size] for name, entry in entries.items()}
    report.figure("benchmark", plot(laps))

    ours = laps[OURS.name]
    targets = [Target("Octiles: % solved", 100 * ours.solved, 99.9)]
    if jax := laps.get(JAX.name):
        targets.append(speed_up("Octiles: times quicker than JAX's Newton", ours, jax, 4, 8))
    if numba := laps.get(NUMBA.name):
        ratio = ours.microseconds / numba.microseconds
        targets.append(Target("Octiles: time over the Numba kernel's", ratio, 3, 1.5, at_most=True))
    return targets


def plot(laps: Mapping[str, Lap]) -> Figure:
    """Bars on a linear axis. SciPy's would flatten all others, so it is given in words."""
    figure = Figure(figsize=(8, 2.8), layout="constrained")
    axes = figure.subplots()
    names = sorted(set(laps) - {SCIPY.name}, key=lambda name: -laps[name].microseconds)
    bars = axes.barh(
        names,
        [laps[name].microseconds for name in names],
        color=["C0" if name == OURS.name else "0.7" for name in names],
    )
    axes.bar_label(bars, [_label(laps[name]) for name in names], padding=4)
    axes.margins(x=0.4)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_title(f"{laps[OURS.name].n_datasets:,} g-and-k fits from octiles, on the same cores")
    axes.set_xlabel(
        "Microseconds per fit, warm, without standard errors (less is better)\n"
        f"Off the scale: {SCIPY.name}, {_label(laps[SCIPY.name])}"
    )
    return figure


def _label(lap: Lap) -> str:
    return f"{lap.microseconds:,.{int(lap.microseconds < 100)}f} µs, {lap.solved:.1%} solved"
