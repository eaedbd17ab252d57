"""The options that commands share. Docstrings are the help; names are those of the library."""

import ast
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Group, Parameter, validators

_REPEATED = Parameter(json_list=False, show_default=False)

Count = Annotated[int | None, Parameter(validator=validators.Number(gte=1), metavar="N")]
Name = Annotated[str | None, Parameter(metavar="NAME")]
Assignments = Annotated[tuple[str, ...], _REPEATED, Parameter(metavar="NAME=VALUE")]
Numbers = Annotated[str | None, Parameter(metavar="N,N,...", allow_leading_hyphen=True)]
File = Annotated[Path | None, Parameter(metavar="FILE")]
Out = Annotated[str | None, Parameter(metavar="FILE")]
Format = Literal["csv", "tsv", "json"] | None

_TITLES = ("Model", "Reading the file", "Pools and filters", "Fitting", "Output", "Running")
MODEL, DATA, POOLS, FITTING, OUTPUT, RUNNING = (
    Group(name, sort_key=rank) for rank, name in enumerate(_TITLES, 10)
)


def _flat(group: Group) -> Parameter:
    return Parameter(name="*", group=group)


@_flat(MODEL)
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    ne: float | None = None
    """Wright-Fisher: the effective population size, in gene copies (2N for diploids)."""
    set: Assignments = ()
    """An argument of the model's class, such as h=1 or statistics=octiles. Repeatable."""
    bounds: Annotated[Assignments, Parameter(metavar="NAME=LOW,HIGH")] = ()
    """A parameter's range, such as g=-5,5. One value fixes it. Repeatable."""


@_flat(DATA)
@dataclass(frozen=True, kw_only=True)
class FileOptions:
    by: Name = None
    """The column that names each row's data set or locus."""
    time: Name = None
    """The column of times or generations, if its name is unusual; for a VCF, in --samples."""
    times: Numbers = None
    """Sync files and wide tables: the generation of each sample."""
    replicates: Numbers = None
    """With --times, the replicate of each sample."""
    pops: File = None
    """In place of --times, a file of generation,replicate pairs. By default FILE.pops."""
    sheet: Name = None
    """The sheet of a workbook."""
    decimal: Annotated[str | None, Parameter(metavar="MARK")] = None
    """The decimal mark, . or , where the file leaves it open."""
    encoding: Name = None
    """The code page of a file that is neither UTF-8 nor UTF-16."""
    count: Name = None
    """Allele counts: the column of the allele's copies. For a VCF, the field: GT or AD."""
    size: Name = None
    """Allele counts: the column of the gene copies sampled."""
    samples: Annotated[Path | None, Parameter(metavar="TABLE")] = None
    """For a VCF: a table with each sample's name, time and any replicate."""
    generation_time: Annotated[float | None, Parameter(metavar="YEARS")] = None
    """The length of a generation, where the times are years before present."""
    empty_calls: Literal["auto", "missing", "keep"] | None = None
    """For a VCF: genotypes without reads. By default they are missing, unless they look imputed."""


@_flat(DATA)
@dataclass(frozen=True, kw_only=True)
class ColumnOptions:
    column: Annotated[tuple[str, ...], _REPEATED, Parameter(metavar="NAME")] = ()
    """The column of values. Repeat it for several data sets."""
    wide: Literal["columns", "rows"] | None = None
    """Every numeric column, or every row, is a data set."""
    series: Annotated[bool | None, Parameter(negative="--no-series")] = None
    """Your own model: keep time order and gaps (the default), or drop missing values."""
    header: Annotated[bool | None, Parameter(negative="--no-header")] = None
    """Whether a first row of numbers names the columns, where the file leaves it open."""


@_flat(POOLS)
@dataclass(frozen=True, kw_only=True)
class PoolOptions:
    pool_size: Count = None
    """The counts are reads of pools of this many gene copies (two for each diploid)."""
    min_count: Annotated[int | None, Parameter(metavar="N")] = None
    """The fewest copies of the rarer allele in all samples. By default, more than read errors."""
    min_depth: Annotated[int | None, Parameter(metavar="N")] = None
    """A sample of a smaller size counts as missing."""
    max_depth: Count = None
    """A locus with a sample of a larger size is left out."""
    shared_founder: Annotated[bool | None, Parameter(negative="--no-shared-founder")] = None
    """The replicates began as one population. By default, if they list the same first sample."""


@_flat(FITTING)
@dataclass(frozen=True, kw_only=True)
class FitOptions:
    n_samples: Count = None
    """Draw a distribution of this size for each data set, in place of a point estimate."""
    prior: Annotated[Assignments, Parameter(metavar="NAME=LAW")] = ()
    """With --n-samples, a prior such as 'k=Gamma(2,4)' or 'k=LogUniform(0.1,10)'. Repeatable."""
    init: Assignments = ()
    """A parameter's starting value. Repeatable."""
    n_sim: Count = None
    """Simulations in a landscape. More are slower and more precise."""
    n_restarts: Count = None
    """Independent inferences of each data set; the estimate is their median."""
    n_starts: Count = None
    """Most starting points on one landscape."""
    max_iter: Count = None
    """Most iterations of one descent."""
    method: Name = None
    """auto, gauss-newton, secant, newton, l-bfgs, nelder-mead or brent."""
    distance: Literal["optimal", "euclidean", "relative", "absolute"] | None = None
    """Between simulated and observed summaries."""
    time_limit: Annotated[float | None, Parameter(metavar="SECONDS")] = None
    """Data sets that are unfinished by then get the status time_limit."""
    refine: Annotated[bool | None, Parameter(negative="--no-refine")] = None
    """Slower, but sounder where the model is far from linear. It is on by default."""
    population: bool = False
    """Fit the data sets together: each parameter varies among them as a normal population."""
    shared: Annotated[tuple[str, ...], _REPEATED, Parameter(metavar="NAME")] = ()
    """With --population, a parameter that has one value for all data sets. Repeatable."""
    summary: Literal["auto"] | None = None
    """Choose the summaries automatically, in place of the model's own."""
    units: bool = False
    """Your model simulates one unit, and each data set is a sample of independent ones."""


@_flat(OUTPUT)
@dataclass(frozen=True, kw_only=True)
class OutputOptions:
    out: Out = None
    """Write the table to a .csv, .tsv or .json file (.gz compresses); - is standard output."""
    format: Format = None
    """The table's format, if the name does not say."""
    level: Annotated[float, Parameter(validator=validators.Number(gt=0, lt=1))] = 0.95
    """The confidence level of the intervals."""
    plot: File = None
    """Save a plot as .png, .pdf or .svg."""


@_flat(RUNNING)
@dataclass(frozen=True, kw_only=True)
class RunOptions:
    seed: int = 0
    """The same seed gives the same result."""
    checkpoint: Annotated[Path | None, Parameter(metavar="FOLDER")] = None
    """Keep finished chunks here. The same command then resumes where it stopped."""
    workers: Count = None
    """Start a local Dask cluster of this many processes."""
    scheduler: Annotated[str | None, Parameter(metavar="ADDRESS")] = None
    """Run on the Dask cluster at this address."""
    device: Name = None
    """cpu, cuda, cuda:1, mps, ..."""
    dtype: Literal["float64", "float32"] = "float64"
    """The precision of the computation."""
    compile: Annotated[bool | None, Parameter(negative="--no-compile")] = None
    """By default a model runs as a native kernel if it can. --compile also warns if it cannot."""
    chunk_size: Count = None
    """Data sets solved at once. By default it is sized from memory."""
    progress: Annotated[bool | None, Parameter(negative="--no-progress")] = None
    """Show a progress bar. By default on a terminal, for long work."""


def split_assignments(entries: tuple[str, ...], option: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for entry in entries:
        name, _, value = (part.strip() for part in entry.partition("="))
        if not name or not value:
            raise ValueError(f"{option} takes NAME=VALUE, without spaces, not {entry!r}.")
        if name in found:
            raise ValueError(f"{option} gives {name} twice. Keep one.")
        found[name] = value
    return found


def read_numbers(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"{option} takes numbers with commas between, not {text!r}.") from None


def read_values(entries: tuple[str, ...], option: str) -> dict[str, float]:
    values = {}
    for name, text in split_assignments(entries, option).items():
        try:
            values[name] = float(text)
        except ValueError:
            raise ValueError(f"{option} needs a number for {name}, not {text!r}.") from None
    return values


def read_bounds(entries: tuple[str, ...]) -> dict[str, tuple[float, float]] | None:
    bounds = {}
    for name, text in split_assignments(entries, "--bounds").items():
        ends = read_numbers(text, f"--bounds {name}=")
        if len(ends) > 2:
            raise ValueError(f"--bounds takes {name}=LOW,HIGH or {name}=VALUE, not {text!r}.")
        bounds[name] = (ends[0], ends[-1])
    return bounds or None


def read_literal(text: str) -> Any:
    """A number, tuple, None, True or False as in Python, and otherwise the text itself."""
    if text.lower() in ("none", "true", "false"):
        text = text.capitalize()
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def refuse(reason: str, **options: object) -> None:
    """An option that would have no effect is an error, lest it be thought to have had one."""
    for name, value in options.items():
        if value is not None and value != ():
            raise ValueError(f"--{name.replace('_', '-')} {reason}. Leave it out.")
