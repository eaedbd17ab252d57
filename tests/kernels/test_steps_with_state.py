"""However a step remembers the day, its kernel has the series of the plain loop."""

import itertools
import types

import numpy as np
import pytest
import torch

from torchflimo import run_steps
from torchflimo._kernels import Reduction, Source, trace_kernel
from torchflimo._uniforms import uniforms

DAY = 0


class Clock:
    day = 0

    def tick(self):
        self.day += 1
        return self.day

    @classmethod
    def tick_for_all(cls):
        cls.day += 1
        return cls.day


def in_a_closure():
    day = 0

    def tick():
        nonlocal day
        day += 1
        return day

    return tick


def in_a_global():
    def tick():
        global DAY
        DAY += 1
        return DAY

    globals()["DAY"] = 0
    return tick


def in_a_class():
    Clock.day = 0
    return lambda: Clock.tick_for_all()


def in_a_container(days):
    def tick():
        days[0] += 1
        return int(days[0])

    return tick


def in_a_module():
    settings = types.ModuleType("settings")
    settings.day = 0

    def tick():
        settings.day += 1
        return settings.day

    return tick


CLOCKS = {
    "closure": in_a_closure,
    "global": in_a_global,
    "attribute": lambda: Clock().tick,
    "class": in_a_class,
    "module": in_a_module,
    "iterator": lambda: itertools.count().__next__,
    "generator": lambda: (day for day in range(99)).__next__,
    "growing list": lambda: lambda seen=[]: seen.append(0) or len(seen),
    "dictionary": lambda: in_a_container({0: 0}),
    "array": lambda: in_a_container(np.zeros(1)),
    "tensor": lambda: in_a_container(torch.zeros(1)),
}


def assert_as_eager(function, device):
    keys = torch.arange(2, device=device)
    theta, R = uniforms(keys + 5, 1, 1, torch.float64)[:, 0], uniforms(keys, 3, 12, torch.float64)
    kernel = trace_kernel(function, [theta[:1]], R[:1, :1])
    found = kernel.run([Source(theta)], Source(kernel.prepare(Source(R), 2, 3)), 2, Reduction.NONE)
    torch.testing.assert_close(found, function(theta, R), rtol=1e-14, atol=0)


@pytest.mark.parametrize("place", CLOCKS)
def test_a_counter_is_followed(place, device):
    def function(theta, R):
        Clock.day, tick = 0, CLOCKS[place]()
        return run_steps(lambda x, u: theta * x + u * (3.0 if tick() > 7 else 1.0), 0.0, R)

    assert_as_eager(function, device)


def test_a_total_outside_the_state_is_followed(device):
    def function(theta, R):
        total = torch.zeros_like(R[..., 0])

        def step(x, u):
            total.add_(x)
            return theta * x + u

        return run_steps(step, 0.0, R) + total[..., None]

    assert_as_eager(function, device)


def test_a_step_without_state_is_traced_twice(device, monkeypatch):
    calls = []
    monkeypatch.setattr(torch, "counted", lambda: calls.append(0), raising=False)

    def function(theta, R):
        return run_steps(lambda x, u: torch.counted() or (theta * x).cos() + 5 * u, 0.0, R)

    R = uniforms(torch.arange(1, device=device), 1, 1000, torch.float64)
    trace_kernel(function, [R[:, 0, :1]], R)
    assert len(calls) == 4  # to look for its kernel, and then to make it


@pytest.mark.parametrize("reduction", Reduction)
def test_an_index_out_of_range_in_a_late_step_raises(reduction, device):
    table = torch.arange(9.0, device=device).double()

    def function(theta, R):
        return run_steps(lambda x, u: table[x.long()] + theta + u / 2, 0.0, R)

    R = uniforms(torch.arange(1, device=device), 2, 12, torch.float64)
    kernel = trace_kernel(function, [0 * R[:, 0, :1]], R[:, :1])
    noise = Source(kernel.prepare(Source(R), 1, 2))
    sound = kernel.run([Source(0 * R[:, 0, :1])], noise, 1, reduction)
    expected = function(0 * R[:, 0, :1], R)
    torch.testing.assert_close(sound[..., :12], expected.mean(1) if reduction else expected)
    if reduction == Reduction.MOMENTS:
        torch.testing.assert_close(sound[0, 13:], expected[0].T.cov().flatten())
    with pytest.raises(IndexError, match=r"size 9 \(.*test_steps_with_state.py"):
        kernel.run([Source(1 + 0 * R[:, 0, :1])], noise, 1, reduction)
