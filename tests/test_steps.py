import pytest
import torch
from toys import REAL, close

import torchflimo
from torchflimo import quantiles, run_steps


def test_a_random_walk_is_a_cumulative_sum(device):
    noise = torchflimo.draw_uniforms(2, 3, 6, device=device)
    drift = noise.new_tensor([[1.0], [2.0]])
    walk = run_steps(lambda x, e, drift: x + e + drift, 0.0, noise, drift)
    close(walk, (noise + drift[..., None]).cumsum(-1))
    kept = run_steps(lambda x, e: x + e, 5.0, noise, keep=[4, 0, 4])
    close(kept[..., 0], 5 + noise[..., :4].sum(-1))
    assert (kept[..., 1] == 5).all()


def test_states_and_noise_may_be_tuples_with_further_axes():
    noise = torchflimo.draw_uniforms(2, 3, 8).unflatten(-1, (4, 2))
    covariate = torch.arange(4.0).double().expand(2, 1, 4)
    start = (torch.ones(1, 1, 2).double(), 0.0)
    product, total = run_steps(lambda s, e: (s[0] * e[0], s[1] + e[1]), start, (noise, covariate))
    close(product, noise.cumprod(2))
    close(total, covariate.cumsum(-1).expand(2, 3, 4))


@pytest.mark.parametrize(
    ("state", "shape", "keep", "message"),
    [
        (0.0, (2, 3), None, "noise must have shape"),
        (0.0, (2, 3, 4), [5], "keep must list"),
        (torch.zeros(3), (3, 3, 4), None, "ambiguous"),
    ],
)
def test_misuse_is_explained(state, shape, keep, message):
    with pytest.raises(ValueError, match=message):
        run_steps(torch.add, state, torch.zeros(shape), keep=keep)


def test_a_fit_is_the_same_as_with_a_plain_loop(device):
    def step(x, z, memory, level):
        return memory * x + level + z

    def by_helper(theta, R):
        return run_steps(step, 0.0, quantiles.normal(R), theta[:, :1], theta[:, 1:])

    def by_loop(theta, R):
        states = [torch.zeros_like(R[..., 0])]
        for z in quantiles.normal(R).unbind(-1):
            states.append(step(states[-1], z, theta[:, :1], theta[:, 1:]))
        return torch.stack(states[1:], -1)

    def summary(y):
        return torch.stack([y.mean(-1), y.var(-1), (y[..., 1:] - y[..., :-1]).var(-1)], -1)

    model = {"bounds": {"memory": (-0.9, 0.9), "level": REAL}, "n_draw": 30, "device": device}
    data = torchflimo.simulate(by_loop, [0.5, 1.0], 5, **model)
    fits = [torchflimo.batch_infer(f, data, summary=summary, **model) for f in (by_helper, by_loop)]
    close(fits[0].estimate, fits[1].estimate, atol=1e-5)
    close(fits[0].stderr, fits[1].stderr, atol=1e-5)


def test_a_long_series_keeps_any_times_in_any_order():
    noise = torch.arange(2 * 3 * 700.0, dtype=torch.float64).view(2, 3, 700)
    times = [700, 0, 256, 257, 3, 256]
    total, count = torchflimo.run_steps(
        lambda state, z: (state[0] + z, state[1] + 1), (0.0, 0.0), noise, keep=times
    )
    assert total.equal(torch.nn.functional.pad(noise.cumsum(-1), (1, 0))[..., times])
    assert count[1, 2].tolist() == times
