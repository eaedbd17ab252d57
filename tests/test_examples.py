"""Each example runs as a script and recovers the parameters that it simulated from."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
# A normal error passes four standard errors once in 16,000; there are eight parameters in all.
MOST_STANDARD_ERRORS = 4


@pytest.mark.parametrize("name", ["sir", "pcr", "volatility"])
def test_example_recovers_its_parameters(name, capsys):
    script = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    fit, truth = script["fit"], script["TRUTH"]
    assert str(fit) in capsys.readouterr().out

    (row,) = fit.to_frame().to_dict("records")
    assert row["status"] == "converged"
    for parameter, value in truth.items():
        allowed = MOST_STANDARD_ERRORS * row[f"{parameter}_stderr"]
        assert abs(row[parameter] - value) < allowed
        # Huge standard errors would pass the line above; these must tell the value from zero.
        assert allowed < abs(value)
