"""Every kernel of each model's default fit, compiled for real cards. None is run."""

import functools
import os
import tempfile

from report import Report, show_progress

from . import baseline
from .measuring import in_child
from .targets import Target
from .workloads import BUNDLED, GAMMA, load

CARDS = ("sm_80", "sm_90")  # A100 and H100


def run(report: Report, device: str) -> list[Target]:
    examples = [f"examples/{path.name}" for path in sorted(baseline.ROOT.glob("examples/*.py"))]
    names = ["Normal(100)"] if report.quick else [*BUNDLED, GAMMA, *examples]
    rows = in_child(compile_fits, names, CARDS[:1] if report.quick else CARDS)
    report.table("gpu-kernels", rows)
    slowest = max(row.get("Slowest, s", 0) for row in rows)
    return [Target("Seconds to compile a kernel for a GPU, at worst", slowest, 20, at_most=True)]


def compile_fits(names: list[str], cards: tuple[str, ...]) -> list[dict[str, object]]:
    """In a new process, which has not imported Triton yet."""
    os.environ.pop("TRITON_INTERPRET", None)
    from . import stand_in
    from .cross_compiling import cross_compile

    device, rows, build = stand_in.install(), [], functools.cache(cross_compile)
    with tempfile.TemporaryDirectory() as os.environ["TRITON_CACHE_DIR"]:
        for name in names:
            workload = load(name, baseline.ROOT)
            call = workload.batch_call(workload.simulate(2), str(device))
            stand_in.ledger.clear()
            call()
            for card in cards:
                rows.append({"Model": name, "Card": card, "Kernels": len(stand_in.ledger.kernels)})
                if builds := [build(launch, card) for launch in stand_in.ledger.kernels]:
                    seconds, registers, spilled = zip(*builds, strict=True)
                    rows[-1] |= {
                        "Slowest, s": max(seconds),
                        "All, s": sum(seconds),
                        "Most registers": max(registers),
                        "Most spilled, bytes": max(spilled),
                    }
                show_progress(rows[-1])
    return rows
