"""A learned summary of g-and-k samples against the octiles and the default order statistics."""

import time

import torch
from report import Report
from torchflimo.simulators import GAndK

import torchflimo

TRAINING_RANGE = {"A": (0.0, 10.0), "B": (0.1, 10.0), "g": (0.0, 10.0), "k": (0.0, 2.0)}
TRUTH = (3.0, 1.0, 2.0, 0.5)


def run(report: Report) -> None:
    n_obs, n_simulations, n_datasets = (50, 2048, 2) if report.quick else (1000, 200_000, 500)
    started, processor = time.perf_counter(), time.process_time()
    network = torchflimo.learn_summary(
        GAndK(n_obs), bounds=TRAINING_RANGE, n_simulations=n_simulations, time_limit=280
    )
    ranges = [f"{name} {low:g} to {high:g}" for name, (low, high) in TRAINING_RANGE.items()]
    training = {
        "training range, uniform": ", ".join(ranges),
        "simulations": network.record["n_simulations"],
        "stopped by": network.record["stopped_by"],
        "seconds": time.perf_counter() - started,
        "processor seconds": time.process_time() - processor,
        "threads": torch.get_num_threads(),
    }
    report.table("neural-training", [training])

    data = torchflimo.simulate(GAndK(n_obs), TRUTH, n_datasets, seed=1)
    rows = []
    for name, model, summary in (
        ("octiles", GAndK(n_obs, statistics="octiles"), None),
        ("learned", GAndK(n_obs), network),
        ("order statistics (default)", GAndK(n_obs), None),
    ):
        processor = time.process_time()
        fit = torchflimo.batch_infer(model, data, summary=summary, uncertainty=False)
        milliseconds = 1000 * (time.process_time() - processor) / n_datasets
        squares = (fit.estimate - fit.estimate.new_tensor(TRUTH))[fit.converged[:, 0]].square()
        errors = squares.mean(0).sqrt()
        spreads = squares.std(0) / (2 * errors * len(squares) ** 0.5)  # by the delta method
        cells = [
            f"{error:.3f} ± {spread:.3f}" for error, spread in zip(errors, spreads, strict=True)
        ]
        rows.append(
            {
                "summary": name,
                **dict(zip(fit.names, cells, strict=True)),
                "converged": f"{len(squares)} of {n_datasets}",
                "processor ms per fit": milliseconds,
            }
        )
    report.table("neural-errors", rows)
