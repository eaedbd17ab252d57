"""Full precision whatever the user's settings, and triangular solves as Apple GPUs get them."""

import threading
from concurrent.futures import Executor, Future

import pytest
import scipy.linalg
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from toys import Lifetimes

import torchflimo
from torchflimo import _linear_algebra
from torchflimo._linear_algebra import full_precision, solve_triangular

HAS_OWN_SETTINGS = hasattr(torch.backends, "fp32_precision")  # from PyTorch 2.9 on


def uses_tf32():
    matmul = torch.backends.cuda.matmul
    return matmul.fp32_precision == "tf32" if HAS_OWN_SETTINGS else matmul.allow_tf32


def all_settings():
    readers = [
        torch.get_float32_matmul_precision,
        lambda: torch.backends.cuda.matmul.allow_tf32,
        lambda: torch.backends.cuda.matmul.fp32_precision,
        lambda: torch.backends.mkldnn.matmul.fp32_precision,
        lambda: torch.backends.fp32_precision,
    ]
    found = []
    for read in readers:
        try:
            found.append(read())
        except (AttributeError, RuntimeError):
            found.append(None)
    return found


@pytest.fixture(autouse=True)
def _default_settings_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    if HAS_OWN_SETTINGS:
        for each in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            each.fp32_precision = "none"


WAYS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
}
if HAS_OWN_SETTINGS:
    WAYS["own"] = lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32")
    WAYS["inherited"] = lambda: setattr(torch.backends, "fp32_precision", "tf32")


@pytest.mark.parametrize("way", WAYS)
def test_tf32_is_off_inside_and_left_as_found_even_after_an_error(way):
    def fail_inside():
        with full_precision():
            assert not uses_tf32()
            assert torch.get_float32_matmul_precision() == "highest"
            raise KeyError

    WAYS[way]()
    before = all_settings()
    assert uses_tf32()
    with pytest.raises(KeyError):
        fail_inside()
    assert all_settings() == before


def test_tf32_stays_off_until_the_last_thread_has_left():
    entered, may_leave = threading.Event(), threading.Event()

    def stay():
        with full_precision():
            entered.set()
            may_leave.wait()

    WAYS["high"]()
    with full_precision():
        (thread := threading.Thread(target=stay)).start()
        entered.wait()
    while_inside = uses_tf32()
    may_leave.set()
    thread.join()
    assert (while_inside, uses_tf32()) == (False, True)


def test_autocast_is_suspended():
    matrix = torch.eye(2)
    with torch.autocast("cpu"):
        with full_precision():
            assert (matrix @ matrix).dtype == torch.float32
        assert (matrix @ matrix).dtype == torch.bfloat16


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.names.append(operator.overloadpacket.__name__)
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize("upper", [True, False])
@pytest.mark.parametrize("shared", [True, False])
def test_a_batch_of_triangular_solves_takes_as_many_steps_as_one(monkeypatch, left, upper, shared):
    monkeypatch.setattr(_linear_algebra, "_ONE_MATRIX_AT_A_TIME", ("cpu",))
    generator, counts = torch.Generator().manual_seed(0), []
    for n_rows in (6, 60):
        # The other triangle holds numbers too, which must be ignored.
        matrices = torch.rand(n_rows, 4, 4, generator=generator).double() + torch.eye(4)
        values = torch.rand(n_rows, *((4, 3) if left else (3, 4)), generator=generator).double()
        with Operators() as seen:
            found = solve_triangular(
                matrices, values[0] if shared else values, upper=upper, left=left
            )
        counts.append(len(seen.names))
        assert "linalg_solve_triangular" not in seen.names
        for row, matrix in enumerate(matrices.numpy()):
            given = values[0 if shared else row].numpy()
            expected = scipy.linalg.solve_triangular(
                matrix, given if left else given.T, trans=int(not left), lower=not upper
            )
            assert found[row].numpy() == pytest.approx(expected if left else expected.T, abs=1e-13)
    assert counts[0] == counts[1]


class TenBitProducts(TorchDispatchMode):
    """Rounds the factors of a matrix product as a card does while TF32 is on."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__ in ("mm", "bmm") and uses_tf32():
            fractions, exponents = zip(*map(torch.frexp, args), strict=True)
            args = map(
                torch.ldexp, [(each * 2**11).round() / 2**11 for each in fractions], exponents
            )
        return operator(*args, **(kwargs or {}))


@pytest.mark.parametrize("workers", [False, True])
def test_a_fit_in_single_precision_is_the_same_under_tf32(workers):
    class InThisThread(Executor):
        def submit(self, function, request):
            future = Future()
            future.set_result(function(request))
            return future

    def fit():
        options = {"dtype": torch.float32, "executor": InThisThread() if workers else None}
        return torchflimo.batch_infer(Lifetimes(50), data, **options)

    data, matrix = torchflimo.simulate(Lifetimes(50), [2, 1.5], 3), torch.full((2, 2), 1 / 3)
    expected, product = fit(), matrix @ matrix
    WAYS["high"]()
    with TenBitProducts():
        found = fit()
        assert not (matrix @ matrix).equal(product)
    assert found.estimate.equal(expected.estimate)
    assert found.stderr.equal(expected.stderr)
