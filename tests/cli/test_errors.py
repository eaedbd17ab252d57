import os
import re
import shlex
from pathlib import Path
from unittest.mock import Mock

import pytest

from torchflimo._cli import _simulate
from torchflimo._cli._commands import app

FILES = {
    "x.csv": "x\n" + "".join(f"{value}.5\n" for value in range(12)),
    "two.csv": "a,b\n1,2\n3,4\n",
    "loci.csv": "generation,count,n\n0,1,10\n5,4,10\n",
    "loci.pops": "0,1 5,1",
    "broken.py": "class A(\n",
}
COMMANDS = ("demo", "fit", "scan", "simulate", "check")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "MODEL"),
        ("fit gk x.csv --nsim 3", "--n-sim"),
        ("fit gk x.csv --n-sim 0", "--n-sim"),
        ("fit gk x.csv --level 95", "--level"),
        ("fit gamma x.csv", "no model 'gamma'"),
        ("fit gk absent.csv", "absent.csv: no such file"),
        ("fit gk two.csv", "two.csv, line 1: several columns.*--column NAME"),
        ("fit gk two.csv --column a", "at least 8"),
        ("fit ricker x.csv", "0.5, at step 1 of 'x', is not a count"),
        ("fit wright-fisher loci.csv", "--ne"),
        ("fit wright-fisher loci.csv --ne nan", "ne must be"),
        ("scan loci.csv", "--ne"),
        ("scan loci.csv --times 0,5", "--times ... does not apply"),
        ("fit gk x.csv --ne 100", "--ne does not apply"),
        ("fit gk x.csv --draws d.csv", "needs --n-samples"),
        ("fit gk x.csv --n-samples 9 --prior k=exit(1)", "torch.distributions"),
        ("fit gk x.csv --n-samples 9 --prior k=Gamma(-1,1)", "no distribution"),
        ("fit gk x.csv --bounds g", "NAME=VALUE"),
        ("fit gk x.csv --bounds g=3,1", "'g'"),
        ("fit gk x.csv --set k=0", "--bounds"),
        ("fit ricker two.csv --column a --set n_steps=many", "cannot take"),
        ("fit gk x.csv --method best", "no method 'best'"),
        ("fit gk x.csv --device abacus", "not a device"),
        ("fit gk x.csv --workers 2 --scheduler elsewhere", "just one"),
        ("fit gk x.csv --out ./x.csv", "overwrite an input"),
        ("scan loci.csv --out loci.pops", "overwrite an input"),
        ("fit gk x.csv --save link.csv", "overwrite an input"),
        ("fit gk x.csv --out a.csv --save a.csv", "overwrite the file of --out"),
        ("fit gk x.csv --out absent/a.csv", "cannot be written"),
        ("fit gk x.csv --out .", "is a folder"),
        ("fit gk x.csv --checkpoint a --out a", "overwrite the folder of --checkpoint"),
        ("scan loci.csv --checkpoint a/parts --out a", "overwrite the folder of --checkpoint"),
        ("fit gk x.csv --checkpoint two.csv", "--checkpoint two.csv is a file"),
        ("scan loci.csv --samples two.csv --out two.csv", "overwrite an input"),
        ("fit gk x.csv --size n", "--size is for allele counts"),
        ("scan loci.csv --generation-time 0", "--generation-time YEARS must be above 0"),
        ("fit gk x.csv --out a.xlsx", "not written as .xlsx"),
        ("fit gk x.csv --plot a.csv", "names no format"),
        ("fit gk x.csv --save -", "Give --save a file"),
        ("simulate models.py:Pairs a=1 b=1 --out models.py", "overwrite an input"),
        ("simulate gk A=3 --n-obs 10", "no value for"),
        ("simulate gk A=3", "--n-obs"),
        ("simulate wright-fisher s=0 x0=0.5", "--times"),
        ("simulate wright-fisher s=0 x0=.5 --ne 50 --times 0,5 --sizes 1,2,3", "--sizes"),
        ("fit absent.py:A x.csv", "no file absent.py"),
        ("fit broken.py:A x.csv", "broken.py, line 1: SyntaxError"),
        ("fit models.py:Lifetime x.csv", "no class 'Lifetime'"),
        ("fit models.py:Misspelt x.csv", r"models.py, line \d+: NameError"),
        ("fit models.py:Pairs x.csv", "simulates 6 values, but the data have 12"),
        ("check models.py:Random", "random"),
    ],
)
def test_bad_input_exits_with_2_names_the_cause_and_changes_no_file(run, line, message):
    for name, text in FILES.items():
        Path(name).write_text(text)
    os.link("x.csv", "link.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = run(line)
    assert (outcome.status, outcome.out) == (2, "")
    assert re.search(f"Error: .*{message}", outcome.err), outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "error",
    [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to")],
)
def test_a_lack_of_memory_exits_with_2(run, monkeypatch, error):
    monkeypatch.setattr(_simulate, "simulate", Mock(side_effect=error))
    outcome = run("simulate gk A=3 B=1 g=2 k=0.5 --n-obs 10")
    assert (outcome.status, "The memory ran out" in outcome.err) == (2, True)


def test_the_traceback_of_a_model_can_be_asked_for(run, monkeypatch):
    monkeypatch.setenv("TORCHFLIMO_TRACEBACK", "1")
    with pytest.raises(NameError):
        run("check models.py:Misspelt")


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_goes_to_standard_output(run, command):
    outcome = run(f"{command} --help")
    assert outcome.status == 0
    assert f"torchflimo {command}" in outcome.out


def test_every_example_in_the_help_and_the_docs_parses():
    page = Path(__file__).parents[2] / "docs/command-line.md"
    texts = [page.read_text(), *(app[name].default_command.__doc__ for name in COMMANDS)]
    examples = re.findall(r"^ *torchflimo (.+)$", "\n".join(texts), re.MULTILINE)
    assert len(examples) > 15
    for example in examples:
        tokens = shlex.split(example.replace("--out -", "--out=-"), comments=True)
        app.parse_args(tokens, exit_on_error=False)


def test_advice_on_a_discrete_model_is_spelt_as_a_flag(run):
    Path("counts.py").write_text(
        "from torchflimo import Simulator, quantiles\n"
        "class Counts(Simulator):\n"
        "    bounds, n_draw = {'rate': (1, 9)}, 5\n"
        "    def forward(self, theta, R):\n"
        "        return quantiles.poisson(R, theta[:, None])\n"
    )
    assert "--no-gradients" in run("check counts.py:Counts").err
    assert "passed" in run("check counts.py:Counts --no-gradients").out
