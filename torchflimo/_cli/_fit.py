"""torchflimo fit."""

import math
import re
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from .. import batch_sample
from .._api import plan_job
from .._api import run_fit as fit_job
from ..io import write_table
from ._data import Datasets, input_files, read_datasets
from ._messages import say
from ._models import ModelChoice, find_model
from ._options import (
    ColumnOptions,
    FileOptions,
    FitOptions,
    ModelOptions,
    OutputOptions,
    RunOptions,
    read_numbers,
    read_values,
    refuse,
    split_assignments,
)
from ._outputs import check_outputs, save_plot, use_file_backend
from ._population import check_population_options, run_study
from ._results import as_text, draw_plot, draws_table, estimates_table, join
from ._running import execution

NOTHING_FITTED = 1


def run_fit(
    model_name: str,
    file: str,
    columns: ColumnOptions,
    reading: FileOptions,
    modelling: ModelOptions,
    fitting: FitOptions,
    output: OutputOptions,
    save: Path | None,
    draws: str | None,
    running: RunOptions,
) -> int:
    check_population_options(fitting, running)
    if fitting.n_samples is None:
        refuse("needs --n-samples N", prior=fitting.prior, draws=draws)
    elif fitting.refine:
        raise ValueError("--refine is for point estimates. Leave it out with --n-samples.")
    out = output.out
    if out is None and output.format is not None and draws != "-":
        out = "-"
    with redirect_stdout(sys.stderr):
        model = find_model(model_name, modelling)
        outputs = {"--out": out, "--draws": draws, "--save": save, "--plot": output.plot}
        check_outputs(outputs, [*input_files(file, reading), model.file], running.checkpoint)
        datasets = read_datasets(model, file, columns, reading, running.progress, fitting.units)
    if fitting.population:
        return run_study(model, datasets, fitting, running, replace(output, out=out), save)
    result = join(datasets, _fit_groups(model, datasets, fitting, running))

    # Files come before standard output, whose reader may hang up, and the plot comes last of them.
    if save is not None:
        result.save(save.expanduser())
    table = estimates_table(datasets, result, output.level)
    tables = [(out, table), (draws, draws and draws_table(datasets, result))]
    for path, content in tables:
        if path not in (None, "-"):
            write_table(content, path, output.format if path == out else None)
    try:
        if output.plot is not None:
            use_file_backend()
            with redirect_stdout(sys.stderr):
                save_plot(draw_plot(datasets, result, output.level), output.plot)
    finally:
        for path, content in tables:
            if path == "-":
                write_table(content, path, output.format)
        if out is None and draws != "-":
            print(as_text(table, result, output.level))
        else:
            say(repr(result))
    return 0 if result.converged.any() else NOTHING_FITTED


def _fit_groups(
    model: ModelChoice, datasets: Datasets, fitting: FitOptions, running: RunOptions
) -> list[Any]:
    names = ("n_sim", "n_restarts", "n_starts", "max_iter", "method", "distance", "time_limit")
    options = {name: getattr(fitting, name) for name in (*names, "refine", "summary")}
    options["units"] = fitting.units or None
    options |= {"bounds": model.bounds, "init": read_values(fitting.init, "--init") or None}
    prior = _read_prior(fitting.prior, getattr(torch, running.dtype))
    results: list[Any] = []
    with execution(running) as how:
        started = time.monotonic()
        for number, group in enumerate(datasets.groups):
            keywords: dict[str, Any] = options | how | {"context": group.context}
            if running.checkpoint is not None and len(datasets.groups) > 1:
                keywords["checkpoint"] = running.checkpoint / f"length-{group.length}"
            if fitting.time_limit is not None and number > 0:
                keywords["time_limit"] = max(0.0, started + fitting.time_limit - time.monotonic())
            if running.progress and len(datasets.groups) > 1:
                say(f"Length {group.length:,} ({number + 1} of {len(datasets.groups)}):")
            if fitting.n_samples is None:
                job = plan_job(group.simulator, group.data, keywords, single=False)
                results.append(fit_job(job))
            else:
                arguments = (group.simulator, group.data, fitting.n_samples)
                results.append(batch_sample(*arguments, prior=prior, **keywords))
    return results


def _read_prior(entries: tuple[str, ...], dtype: torch.dtype) -> dict[str, Any] | None:
    laws = {name.lower(): name for name in torch.distributions.__all__ if name[0].isupper()}
    prior = {}
    for name, text in split_assignments(entries, "--prior").items():
        call = re.fullmatch(r"(\w+)\((.+)\)", text)
        if call is not None and call[1].lower() == "loguniform":
            prior[name] = _log_uniform(read_numbers(call[2], "--prior LogUniform"))
            continue
        if call is None or call[1].lower() not in laws:
            raise ValueError(
                "--prior takes LogUniform or a class of torch.distributions, as in "
                f"'{name}=Normal(0,1)', not {text!r}."
            )
        numbers = torch.tensor(read_numbers(call[2], f"--prior {call[1]}"), dtype=dtype)
        try:
            prior[name] = getattr(torch.distributions, laws[call[1].lower()])(*numbers)
        except (TypeError, ValueError, AttributeError, RuntimeError, IndexError) as error:
            raise ValueError(f"--prior {name}={text} is no distribution: {error}") from None
    return prior or None


def _log_uniform(ends: Sequence[float]) -> Any:
    from scipy import stats  # slow to import

    if len(ends) != 2 or not 0 < ends[0] < ends[1] < math.inf:
        raise ValueError(
            "--prior LogUniform takes the parameter's own two ends, both above 0, as in "
            "LogUniform(0.01,1)."
        )
    return stats.loguniform(*ends)
