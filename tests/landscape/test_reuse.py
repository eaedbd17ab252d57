"""Sharing work within a stencil must never change a value."""

import numpy as np
import pytest
import torch

import torchflimo
from torchflimo._landscape._reuse import Reuse


def accumulates(theta, z):
    total, spare = torch.zeros_like(z), torch.zeros_like(z)
    total += theta[:, :1] * z
    total += theta[:, 1:2]
    return total + spare


def writes_through_a_view(theta, z):
    y = z * theta[:, 0, None]
    y[:, 0] = theta[:, 1]
    return y.exp() + theta[:, 2:]


def writes_through_numpy(theta, z):
    y = z * theta[:, 0, None]
    np.add(y.numpy(), theta[:, 1:2].numpy(), out=y.numpy())
    return y


def branches(theta, z):
    y = z * theta[:, 0, None]
    if theta[0, 1] > 5:
        y *= 2
    return y + theta[:, 2, None]


@pytest.mark.parametrize(
    "function",
    [
        lambda theta, z: (z * theta[:, 0, None]).exp() + theta[:, 1, None] * theta[:, 2:],
        lambda theta, z: sum(column * z for column in theta[..., None].unbind(1)),
        lambda theta, z: theta[:, 1:].sum(-1, keepdim=True) * z + theta.T[0][:, None],
        lambda theta, z: theta.exp()[:, :1] * z + theta.flatten()[1::3, None] + 1.0 * z + True * z,
        accumulates,
        writes_through_a_view,
        writes_through_numpy,
        branches,
    ],
)
def test_every_evaluation_gives_what_it_would_alone(function):
    theta, z = torchflimo.draw_uniforms(2, 4, 3)
    with Reuse(theta) as reuse:
        first = function(reuse.first, z).clone()
    assert torch.equal(first, function(theta, z))
    for column in range(3):
        varied = reuse.vary(column, theta[:, column] + 5)
        with reuse:
            shared = function(varied, z)
        assert torch.equal(shared, function(varied, z))


def test_work_on_the_other_columns_is_done_once():
    theta, z = torchflimo.draw_uniforms(2, 4, 3)
    with Reuse(theta) as reuse:
        first = (reuse.first[:, :1] * z).exp()
    for column, shared in ((1, True), (0, False)):
        varied = reuse.vary(column, theta[:, column] + 1)
        with reuse:
            assert ((varied[:, :1] * z).exp() is first) == shared
