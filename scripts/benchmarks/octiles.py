"""The octile race: every contestant at 1, 100 and 10,000 data sets."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from report import Report

from .racing import Contestant, Entry, race, standings
from .targets import Target, time_ratios

_JAX = ("jax", "optimistix")
EAGER = Contestant("torchflimo, eager", "with_torchflimo")
COMPILED = Contestant("torchflimo, compiled", "with_torchflimo", {"compile": True})
JAX = Contestant("JAX, projected Newton", "with_jax", needs=_JAX, chunks=(16, 64, 256))
JAX_PLAIN = Contestant(
    "JAX, Levenberg-Marquardt", "with_jax", {"damped": True}, _JAX, most=2048, chunks=(8,)
)
SCIPY = Contestant("SciPy least_squares loop", "with_scipy", {"parallel": False}, most=400)
SCIPY_POOL = Contestant("SciPy, a process a core", "with_scipy", {"parallel": True}, most=400)
TORCHMIN = Contestant("pytorch-minimize, a process a core", "with_torchmin", most=100)
PYABC = Contestant("pyABC", "with_pyabc", needs=("pyabc",), most=1, rehearses=False)
CEILING = Contestant("Numba, fused by hand", "with_numba", needs=("numba",))


def run(report: Report, device: str) -> list[Target]:
    few, many = (4, 20) if report.quick else (100, 10_000)
    contestants = [EAGER, COMPILED, JAX, JAX_PLAIN, SCIPY, SCIPY_POOL, TORCHMIN, PYABC, CEILING]
    entries = race("octiles", contestants, (few, 1, many), device, cold=not report.quick)
    report.table("octiles", standings(entries, many))
    report.table("octiles-small", [_small(name, entry, few) for name, entry in entries.items()])
    report.figure("benchmark", _plot(entries, many))

    eager, compiled, scipy = EAGER.name, COMPILED.name, SCIPY.name
    newton, damped = JAX.name, JAX_PLAIN.name
    least_solved = min(entries[name].laps[many].solved for name in (eager, compiled))
    return [
        Target("Octiles: % solved, the lower of eager and compiled", 100 * least_solved, 99.9),
        *time_ratios(
            entries,
            many,
            ("Octiles, eager: times faster than JAX's Newton", newton, eager, 2, 4),
            ("Octiles, compiled: times faster than JAX's Newton", newton, compiled, 5, 15),
            ("Octiles, eager: times faster than JAX's least squares", damped, eager, 2, 4),
            ("Octiles, compiled: times faster than JAX's least squares", damped, compiled, 5, 15),
            ("Octiles, compiled: times the ceiling's time", compiled, CEILING.name, 5, 2),
            ("Octiles, eager: times faster than the SciPy loop", scipy, eager, 100, None),
            ("Octiles, compiled: times faster than the SciPy loop", scipy, compiled, 300, None),
        ),
        *time_ratios(entries, 1, ("One octile fit: times SciPy's time", eager, scipy, 2, 1)),
    ]


def _small(name: str, entry: Entry, few: int) -> dict[str, object]:
    one, some = entry.laps[1], entry.laps[few]
    row = {"Contestant": name, "One fit, ms": 1e3 * one.seconds, "Solved": f"{one.solved:.0%}"}
    if some.n_datasets == few:
        row |= {f"{few} fits, ms": 1e3 * some.seconds, f"Solved of {few}": f"{some.solved:.0%}"}
    return row


def _plot(entries: Mapping[str, Entry], size: int) -> Figure:
    laps = sorted(
        ((name, entry.laps[size]) for name, entry in entries.items()),
        key=lambda pair: -pair[1].microseconds,
    )
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, lap in laps:
        colour = "C0" if name.startswith("torchflimo") else "0.65"
        axes.plot(lap.microseconds, name, "o", color=colour, markersize=9)
        outcome = "approximate" if name == PYABC.name else f"{lap.solved:.1%} solved"
        label = f"{lap.microseconds:,.{int(lap.microseconds < 100)}f} ({outcome})"
        axes.annotate(label, (lap.microseconds, name), (9, -3), textcoords="offset points")
    axes.set(xscale="log", xlabel="Microseconds a fit, warm (less is better)")
    axes.set(title="g-and-k from octiles", xlim=(None, 30_000 * laps[0][1].microseconds))
    axes.margins(y=0.08)
    axes.grid(axis="x", alpha=0.3)
    return figure
