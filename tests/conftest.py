import os
from contextlib import ExitStack
from pathlib import Path

import hypothesis
import matplotlib
import pytest
import torch
from matplotlib import pyplot

matplotlib.use("Agg")
# Parallel test workers would otherwise fight over the cores.
torch.set_num_threads(1)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")

ROUTING = pytest.StashKey()


def pytest_addoption(parser):
    parser.addoption(
        "--device", default="cpu", help="where the tests compute: cpu, cuda, or the fake 'standin'"
    )
    parser.addoption(
        "--interpret", action="store_true", help="run every kernel in Triton's interpreter (slow)"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu_only: --device leaves this test's calls on the CPU")
    device, stack = config.getoption("--device"), ExitStack()
    config.add_cleanup(stack.close)
    if device == "cpu":
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it when it is first imported
        return
    if device == "standin":
        from benchmarks import stand_in

        if not stand_in.AVAILABLE:
            pytest.exit(f"PyTorch {torch.__version__} cannot have a stand-in device.", 0)
        stand_in.install()
    from devices.routing import routed_to

    config.stash[ROUTING] = stack.enter_context(routed_to(torch.device(device)))


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(autouse=True)
def _where_it_computes(request, record_property):
    routing = request.config.stash.get(ROUTING, None)
    with ExitStack() as stack:
        if request.config.getoption("--interpret") and request.path.parent.name != "devices":
            from devices.interpreter import interpreted

            stack.enter_context(interpreted())
        if routing is not None:
            routing.used, routing.on = False, not request.node.get_closest_marker("cpu_only")
        yield
        if routing is not None:
            routing.on = True
            record_property("used_device", routing.used)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def pytest_terminal_summary(terminalreporter, config):
    """Say how much of the run was on the device, since files and parsers need none."""
    ends = [
        dict(report.user_properties).get("used_device")
        for report in terminalreporter.stats.get("", [])
        if report.when == "teardown"
    ]
    if ROUTING in config.stash:
        terminalreporter.write_line(
            f"{ends.count(True)} tests computed on {config.getoption('--device')}, and "
            f"{ends.count(False)} did not touch it in their own thread."
        )


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not distributed with the project."""
    folder = os.environ.get("TORCHFLIMO_DATA")
    if not folder:
        pytest.skip("TORCHFLIMO_DATA does not name the folder of public data sets")
    return Path(folder)
