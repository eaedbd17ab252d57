"""What release 0.2.0 wrote into tests/storage/release-0.2.0.

Neither these calls nor those files may change. Run under that release, with tests/ on the path,
this file writes them again into the folder that its argument names.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import pandas
import torch
from running.stored_runs import DATA, N_OBS, Discrete, FirstChunkOnly, Smooth
from torch.distributions import Exponential

import torchflimo
from torchflimo import quantiles

LABELS = ["north", "south", "east", "west"]


class Decay(torchflimo.Simulator):
    """Its mean is so curved in the rate that the linear model fails, and fits are refined."""

    def __init__(self):
        super().__init__()
        self.bounds = {"rate": (0.0, 8.0)}
        self.n_draw = N_OBS

    def forward(self, theta, R, dose):
        mean = 3.0 + dose[:, None, None] * torch.exp(-theta[:, :, None])
        return quantiles.normal(R, mean, 2.0)

    def summary(self, y):
        return {"mean": y.mean(-1)}


def not_all_small(y):
    return y.amax(-1) > 5


def shape_below_scale(theta):
    return 0.4 * theta[:, 0] - theta[:, 1]


DOSES = {"dose": torch.tensor([2.0, 3.0, 4.0, 5.0])}
RUNS = {  # the simulator, and the options
    "default-fit": (Decay, {"context": DOSES, "data": pandas.DataFrame(DATA.numpy(), LABELS)}),
    "refined-fit": (Decay, {"context": DOSES, "refine": True}),
    "given-fit": (Discrete, {"given": not_all_small}),
    "constrained-fit": (Smooth, {"constraint": shape_below_scale}),
    "traced-fit": (Smooth, {"n_restarts": 2, "trace": True, "dtype": torch.float32}),
    "confidence-draws": (Decay, {"context": DOSES, "n_samples": 4}),
    "synthetic-draws": (Discrete, {"n_samples": 16, "prior": Exponential(0.5)}),
}


def run(name, folder, **changes):
    make, options = RUNS[name]
    options = {"simulator": make(), "data": DATA, "checkpoint": folder, **options, **changes}
    call = torchflimo.batch_sample if "n_samples" in options else torchflimo.batch_infer
    size = len(DATA) // 2 * options.get("n_samples", 1)
    return call(chunk_size=size, **options)


def run_single(folder):
    return torchflimo.infer(Decay(), DATA[0], context={"dose": 2.0}, checkpoint=folder)


def answers(result):
    """What a user reads from a result, beyond the arrays that its file holds."""
    read = {"interval": result.interval(), "interval_50": result.interval(0.5)}
    names = ("stderr", "identified") if isinstance(result, torchflimo.Fit) else ("ess",)
    return read | {name: getattr(result, name) for name in names}


def _write_all(root):
    results = {}
    for name in RUNS:
        results[f"{name}/result"] = run(name, root / name / "finished")
        with suppress(KeyboardInterrupt):
            run(name, root / name / "unfinished", executor=FirstChunkOnly())
    results["single-fit/result"] = run_single(root / "single-fit" / "finished")
    half_life = {"half_life": lambda p: 0.693 / (0.1 + p["rate"])}
    for name in ("default-fit", "refined-fit", "confidence-draws"):
        results[f"{name}/derived"] = results[f"{name}/result"].transform(**half_life)
    results["out-of-time"] = torchflimo.batch_infer(Smooth(), DATA, time_limit=0)
    results["out-of-iterations"] = torchflimo.batch_infer(Smooth(), DATA, max_iter=1, n_starts=1)
    recorded = {}
    for name, result in results.items():
        result.save(root / f"{name}.flimo")
        recorded[name] = {key: value.tolist() for key, value in answers(result).items()}
        print(name, result, sep="\n")

    ranges = {"scale": (1.0, 10.0), "shape": (0.5, 5.0)}
    network = torchflimo.learn_summary(Smooth(), bounds=ranges, n_simulations=4096)
    network.save(root / "summary.flimo")
    recorded["summary"] = {"values": network(DATA).tolist(), "record": network.record}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in recorded.items()]
    (root / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _write_all(Path(sys.argv[1]))
