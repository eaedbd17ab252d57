"""torchflimo fit."""

import re
import sys
import time
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import torch

from .. import batch_infer, batch_sample
from ..io import write_table
from ._data import Datasets, input_files, read_datasets
from ._messages import say
from ._models import Model, find_model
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
    if fitting.n_samples is None:
        refuse("needs --n-samples N", prior=fitting.prior, draws=draws)
    out = output.out
    if out is None and output.format is not None and draws != "-":
        out = "-"
    with redirect_stdout(sys.stderr):
        model = find_model(model_name, modelling)
        outputs = {"--out": out, "--draws": draws, "--save": save, "--plot": output.plot}
        check_outputs(outputs, [*input_files(file, reading), model.file], running.checkpoint)
        datasets = read_datasets(model, file, columns, reading, running.progress)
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
    model: Model, datasets: Datasets, fitting: FitOptions, running: RunOptions
) -> list[Any]:
    names = ("n_sim", "n_restarts", "n_starts", "max_iter", "method", "distance", "time_limit")
    options = {name: getattr(fitting, name) for name in names}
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
            with warnings.catch_warnings():
                # The printed result counts the failures, over all groups.
                warnings.filterwarnings("ignore", r"[\d,]+ of [\d,]+ inferences? failed")
                if fitting.n_samples is None:
                    results.append(batch_infer(group.simulator, group.data, **keywords))
                else:
                    arguments = (group.simulator, group.data, fitting.n_samples)
                    results.append(batch_sample(*arguments, prior=prior, **keywords))
    return results


def _read_prior(entries: tuple[str, ...], dtype: torch.dtype) -> dict[str, Any] | None:
    laws = {name.lower(): name for name in torch.distributions.__all__ if name[0].isupper()}
    prior = {}
    for name, text in split_assignments(entries, "--prior").items():
        call = re.fullmatch(r"(\w+)\((.+)\)", text)
        if call is None or call[1].lower() not in laws:
            raise ValueError(
                f"--prior takes a class of torch.distributions, as in '{name}=Normal(0,1)', "
                f"not {text!r}."
            )
        numbers = torch.tensor(read_numbers(call[2], f"--prior {call[1]}"), dtype=dtype)
        try:
            prior[name] = getattr(torch.distributions, laws[call[1].lower()])(*numbers)
        except (TypeError, ValueError, AttributeError, RuntimeError, IndexError) as error:
            raise ValueError(f"--prior {name}={text} is no distribution: {error}") from None
    return prior or None
