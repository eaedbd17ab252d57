"""What a GPU's libraries raise, by their own words."""

from dataclasses import replace

import pytest
import torch
from toys import QUARTILES, Location, close, with_means

import torchflimo
from torchflimo._planning import Engine


@pytest.mark.parametrize(
    "words",
    [
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
        "cusolver error: CUSOLVER_STATUS_ALLOC_FAILED, when calling `cusolverDnCreate(handle)`",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
    ],
)
def test_a_chunk_is_halved_when_a_library_cannot_allocate(words):
    refused = []

    class Cramped(Location):
        def summary(self, y):
            if len(y) > 200:
                refused.append(len(y))
                raise RuntimeError(words)
            return super().summary(y)

    means = torch.linspace(-5, 5, 400).tolist()
    fits = torchflimo.batch_infer(
        Cramped(), with_means(*means), R=QUARTILES, compile=False, uncertainty=False
    )
    assert refused
    close(fits.estimate[:, 0], means, atol=1e-5)


class PlannedOnTheDeviceError(Exception):
    pass


def wrapped(error):
    outer = ValueError("The simulator failed.")
    outer.__cause__ = error
    return outer


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("error", "is_expected"),
    [
        (RuntimeError("Expected all tensors to be on the same device, but found two"), True),
        (wrapped(RuntimeError("x must be a CUDA tensor")), True),
        (ValueError("Pointer argument (at 0) cannot be accessed from Triton (cpu tensor?)"), True),
        (AssertionError(), True),
        (KeyError("dose"), False),
        (wrapped(IndexError("index 3 is out of bounds")), False),
    ],
)
def test_only_code_that_needs_its_device_is_planned_there(error, is_expected, monkeypatch):
    engine, inputs = torchflimo.batch_infer(Location(), with_means(1), compile=False)._job

    def build(simulator, settings):
        raise error if settings.device.type == "cpu" else PlannedOnTheDeviceError

    monkeypatch.setattr("torchflimo._planning._engine.build_model", build)
    settings = replace(engine.settings, device=torch.device("meta"))
    with pytest.raises(PlannedOnTheDeviceError if is_expected else type(error)):
        Engine.for_inputs(Location(), settings, inputs, for_draws=False, earlier={})
