"""No call seeds, advances or rewinds the generator that the user's other threads draw from."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from toys import Location, with_means

import torchflimo
from torchflimo._generators import _SPELLED_OUT, OwnGenerators

pytestmark = pytest.mark.cpu_only


def draw():
    return torch.rand((), dtype=torch.float64).item()


def train(model, prior=None, seed=0):
    with torch.random.fork_rng([]):
        torch.manual_seed(5)
        network = nn.Sequential(nn.Linear(3, 16), nn.Dropout(0.1), nn.Linear(16, 1))
    return torchflimo.learn_summary(
        model, network=network, prior=prior, n_simulations=1024, seed=seed
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda model, _: torchflimo.batch_infer(model, with_means(1, 2), compile=False),
        lambda model, prior: torchflimo.sample(model, with_means(1)[0], 50, prior=prior),
        train,
    ],
    ids=["fit", "posterior", "training"],
)
def test_another_thread_draws_its_own_stream_during_a_call(call):
    drawn = []

    class Interrupted(Location):
        def forward(self, theta, R):
            drawn.append(other.submit(draw).result())
            return super().forward(theta, R)

    class InterruptedPrior(torch.distributions.Normal):
        def sample(self, shape=()):
            drawn.append(other.submit(draw).result())
            return super().sample(shape)

    with ThreadPoolExecutor(1) as other:
        torch.manual_seed(11)
        call(Interrupted(), InterruptedPrior(0.0, 3.0))
    drawn.append(draw())
    torch.manual_seed(11)
    assert len(drawn) > 1
    assert drawn == [draw() for _ in drawn]


def test_the_seed_alone_decides_a_training_with_dropout():
    first, again, other = (train(Location(), seed=seed)[0].weight for seed in (1, 1, 2))
    assert first.equal(again)
    assert not first.equal(other)


def test_own_generators_give_the_streams_of_the_seed_and_leave_the_global_one():
    def everything():
        ones = torch.ones(5)
        laws = [
            torch.distributions.Gamma(ones, 2.0),
            torch.distributions.Dirichlet(ones),
            torch.distributions.Poisson(9 * ones),
            torch.distributions.Binomial(30, ones / 3),
            torch.distributions.Categorical(ones),
            torch.distributions.StudentT(4 * ones),
            torch.distributions.Normal(ones, 2.0),
        ]
        return [
            *(law.sample((3,)) for law in laws),
            *(torch.rand(4), torch.randn(4), torch.randperm(9), torch.randint(3, 99, (4,))),
            *(torch.rand_like(ones), torch.randn_like(ones), nn.functional.dropout(ones)),
            nn.Linear(2, 2).weight,
        ]

    torch.manual_seed(3)
    expected, state, own = everything() + everything(), torch.get_rng_state(), OwnGenerators(3)
    with own:
        found = everything()
    with own:
        found += everything()
    assert all(map(torch.equal, found, expected))
    assert state.equal(torch.get_rng_state())


@pytest.mark.parametrize("operator", _SPELLED_OUT)
def test_an_operation_without_a_generator_is_spelled_out_rightly(operator):
    arguments = [torch.arange(1.0, 41.0), *([0.25, True] * ("dropout" in str(operator)))]
    torch.manual_seed(0)
    expected = operator(*arguments)
    with OwnGenerators(0):
        torch.testing.assert_close(_SPELLED_OUT[operator](*arguments), expected)
        torch.testing.assert_close(operator(*arguments), _second_draw(operator, arguments))


def _second_draw(operator, arguments):
    with OwnGenerators(0):
        return [_SPELLED_OUT[operator](*arguments) for _ in range(2)][1]
