"""The commands' signatures and help. Their work is imported on use, so that help is quick."""

from importlib.metadata import version
from typing import Annotated

from cyclopts import App, Parameter

from ._options import (
    MODEL,
    OUTPUT,
    ColumnOptions,
    Count,
    File,
    FileOptions,
    FitOptions,
    Format,
    ModelOptions,
    Numbers,
    Out,
    OutputOptions,
    PoolOptions,
    RunOptions,
)

app = App(
    name="torchflimo",
    version=lambda: version("torchflimo"),
    default_parameter=Parameter(negative=()),
    help="""Fit simulators to data, without a likelihood.

```
torchflimo demo
torchflimo fit gk returns.csv --column log_return
torchflimo scan flies.sync --out scan.csv --plot scan.png
```
""",
)

# Frozen, so that one instance can be every command's default.
_MODEL, _COLUMNS, _FILE = ModelOptions(), ColumnOptions(), FileOptions()
_POOLS, _FITTING, _OUTPUT, _RUNNING = PoolOptions(), FitOptions(), OutputOptions(), RunOptions()


@app.command(sort_key=0)
def demo() -> int:
    """Fit real share-price returns, save torchflimo-demo.png, then fit and pool epidemics."""
    from ._demo import run_demo

    return run_demo()


@app.command(sort_key=1)
def fit(
    model: str,
    file: str,
    /,
    *,
    columns: ColumnOptions = _COLUMNS,
    reading: FileOptions = _FILE,
    modelling: ModelOptions = _MODEL,
    fitting: FitOptions = _FITTING,
    output: OutputOptions = _OUTPUT,
    save: Annotated[File, Parameter(group=OUTPUT)] = None,
    draws: Annotated[Out, Parameter(group=OUTPUT)] = None,
    running: RunOptions = _RUNNING,
) -> int:
    """Estimate a model's parameters for each data set in a file.

    ```
    torchflimo fit gk returns.csv --column log_return --plot fit.png
    torchflimo fit gk wide.xlsx --wide columns --out fits.csv
    torchflimo fit wright-fisher moths.csv --ne 1000
    torchflimo fit ricker birds.csv --by site --out fits.json
    torchflimo fit my_model.py:Lifetimes data.csv --n-samples 1000 --draws draws.csv
    ```

    Args:
        model: gk, wright-fisher, ricker, or your own as my_model.py:ClassName.
        file: CSV, TSV, xlsx, VCF, BCF, sync or WFABC, plain or gzipped; - is standard input.
        save: Save the whole result, for torchflimo.load.
        draws: With --n-samples, write a table of every draw and its weight.
    """
    from ._fit import run_fit

    return run_fit(model, file, columns, reading, modelling, fitting, output, save, draws, running)


@app.command(sort_key=2)
def scan(
    file: str,
    /,
    *,
    ne: Annotated[float | None, Parameter(group=MODEL)] = None,
    h: Annotated[float, Parameter(group=MODEL)] = 0.5,
    n_sim: Annotated[Count, Parameter(group=MODEL)] = None,
    reading: FileOptions = _FILE,
    pools: PoolOptions = _POOLS,
    output: OutputOptions = _OUTPUT,
    running: RunOptions = _RUNNING,
) -> int:
    """Scan loci for selection: s, its interval, a p-value and a q-value for each.

    The table goes to standard output unless --out names a file. The plot is a Manhattan plot.

    ```
    torchflimo scan flies.sync.gz --pool-size 200 --out scan.csv --plot scan.png
    torchflimo scan ancient.vcf.gz --samples ages.tsv --time years_ago --generation-time 28
    torchflimo scan flies.sync --times 0,0,15,15 --replicates 1,2,1,2 --ne 300
    torchflimo scan big.sync --out scan.csv.gz --workers 4 --checkpoint scan-parts
    ```

    Args:
        file: Allele counts: VCF, BCF, sync, WFABC, or a long or wide table.
        ne: The effective population size, in gene copies. By default it is estimated.
        h: Dominance, from 0 to 1.
        n_sim: Simulations behind each estimate of s.
    """
    from ._scan import run_scan

    return run_scan(file, {"ne": ne, "h": h, "n_sim": n_sim}, reading, pools, output, running)


@app.command(sort_key=3)
def simulate(
    model: str,
    /,
    *theta: str,
    n_datasets: Count = 1,
    n_obs: Count = None,
    times: Numbers = None,
    sizes: Numbers = None,
    seed: int = 0,
    out: Out = "-",
    format: Format = None,
    modelling: ModelOptions = _MODEL,
) -> int:
    """Simulate data sets, as a table that fit reads.

    ```
    torchflimo simulate gk A=3 B=1 g=2 k=0.5 --n-obs 1000 --out gk.csv
    torchflimo simulate ricker r=45 sigma=0.3 phi=10 --n-obs 50 --n-datasets 20
    torchflimo simulate wright-fisher s=0.1 x0=0.2 --ne 1000 --times 0,10,20 --sizes 100
    ```

    Args:
        model: gk, wright-fisher, ricker, or your own as my_model.py:ClassName.
        theta: Each parameter, as NAME=VALUE.
        n_datasets: How many data sets.
        n_obs: Values in a sample, or steps in a series.
        times: Wright-Fisher: the generations of the samples.
        sizes: Wright-Fisher: gene copies in each sample; one number, or one for each time.
        seed: The same seed gives the same data.
        out: A .csv, .tsv or .json file; - is standard output.
        format: The table's format, if the name does not say.
    """
    from ._simulate import run_simulate

    return run_simulate(model, theta, n_datasets, n_obs, times, sizes, seed, out, format, modelling)


@app.command(sort_key=4)
def check(
    model: str,
    file: str | None = None,
    /,
    *,
    n_obs: Count = None,
    gradients: Annotated[bool | None, Parameter(negative="--no-gradients")] = None,
    columns: ColumnOptions = _COLUMNS,
    reading: FileOptions = _FILE,
    modelling: ModelOptions = _MODEL,
) -> int:
    """Check a model, and how a file is read for it, without fitting.

    It looks for hidden randomness, wrong shapes, mixed rows and missing gradients.

    ```
    torchflimo check my_model.py:Lifetimes
    torchflimo check ricker birds.csv --by site
    ```

    Args:
        model: gk, wright-fisher, ricker, or your own as my_model.py:ClassName.
        file: Data, as for fit. Without it, a data set is simulated.
        n_obs: Without a file, the values in a sample or the steps in a series.
        gradients: Whether to check gradients too. By default, for your own models only.
    """
    from ._check import run_check

    return run_check(model, file, n_obs, gradients, columns, reading, modelling)
