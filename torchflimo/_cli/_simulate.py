"""torchflimo simulate."""

import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np

from .. import simulate
from ..io import write_table
from ._messages import note
from ._models import GK, WRIGHT_FISHER, ModelChoice, find_model
from ._options import Format, ModelOptions, read_numbers, read_values, refuse
from ._outputs import check_outputs


def run_simulate(
    model_name: str,
    theta: tuple[str, ...],
    n_datasets: int | None,
    n_obs: int | None,
    times: str | None,
    sizes: str | None,
    seed: int,
    out: str | None,
    format: Format,
    modelling: ModelOptions,
) -> int:
    with redirect_stdout(sys.stderr):
        model = find_model(model_name, modelling)
        check_outputs({"--out": out}, [model.file])
        if not model.takes_length:
            refuse(f"does not apply to {model.name}", n_obs=n_obs)
        options: dict[str, Any] = {
            "theta": read_values(theta, "Each parameter"),
            "n_datasets": n_datasets,
            "bounds": model.bounds,
            "seed": seed,
        }
        if model.kind == WRIGHT_FISHER:
            table = _allele_counts(model, times, sizes, options)
        else:
            refuse("is for wright-fisher", times=times, sizes=sizes)
            data = simulate(model.build(n_obs), **options).cpu().numpy()
            table = _values(data.reshape(len(data), -1), ordered=model.kind != GK)
    write_table(table, out or "-", format)
    return 0


def _values(data: np.ndarray, ordered: bool) -> dict[str, np.ndarray]:
    """Data (D, n) as a long table."""
    dataset, step = (index.ravel() + 1 for index in np.indices(data.shape))
    whole = bool((np.abs(data) < 2**53).all() and (data % 1 == 0).all())
    value = data.ravel().astype(np.int64 if whole else np.float64)
    return {"dataset": dataset, **({"step": step} if ordered else {}), "value": value}


def _allele_counts(
    model: ModelChoice, times: str | None, sizes: str | None, options: dict[str, Any]
) -> dict[str, np.ndarray]:
    if times is None or sizes is None or "ne" not in model.arguments:
        raise ValueError("Give the design, as in: --ne 1000 --times 0,10,20 --sizes 100")
    simulator = model.build(times=read_numbers(times, "--times"), model="binomial")
    generations, n = np.array(simulator.times), np.array(read_numbers(sizes, "--sizes"))
    if len(n) not in (1, len(generations)) or not all(x >= 0 and x.is_integer() for x in n):
        raise ValueError(
            f"--sizes takes one whole number, or one for each of the {len(generations)} times, "
            f"not {sizes!r}."
        )
    n = np.broadcast_to(n, generations.shape).astype(np.int64)
    context = {"sizes": np.tile(n, (options["n_datasets"], 1))}
    counts = simulate(simulator, context=context, **options).cpu().numpy()  # (D, ..., T)
    if (counts % 1 != 0).any():
        note("This model's counts are not whole, and were rounded.")
    locus, *replicate, at = (index.ravel() for index in np.indices(counts.shape))
    return {
        "locus": locus + 1,
        **({"replicate": replicate[0] + 1} if replicate else {}),
        "generation": generations[at],
        "count": np.rint(counts.ravel()).astype(np.int64),
        "n": n[at],
    }
