import pytest
import torch
from scipy import stats

from torchflimo import draw_uniforms
from torchflimo._uniforms import SCHEMES, _to_unit, subkeys


def test_the_generator_is_splitmix64():
    def reference(state):
        state = (state + 0x9E3779B97F4A7C15) % 2**64
        state = (state ^ state >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        state = (state ^ state >> 27) * 0x94D049BB133111EB % 2**64
        return state ^ state >> 31

    keys = [0, 1234567, -(2**63), 2**63 - 1]
    drawn = subkeys(torch.tensor(keys), 0).tolist()
    assert [value % 2**64 for value in drawn] == [reference(key % 2**64) for key in keys]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_is_uniform_and_independent_between_restarts(scheme, device):
    R = draw_uniforms(4000, 8, 3, scheme=scheme, device=device).cpu()
    assert R.shape == (4000, 8, 3)
    assert stats.kstest(R[:, 5, 1], "uniform").pvalue > 1e-4
    columns = torch.stack([R[1:, 0, 0], R[:-1, 0, 0], R[1:, 0, 1]])
    assert (columns.corrcoef() - torch.eye(3)).abs().max() < 4.5 / 4000**0.5


def test_antithetic_simulations_come_in_pairs():
    R = draw_uniforms(2, 5, 4, scheme="antithetic")
    assert torch.equal(R[:, 0:4:2], 1 - R[:, 1:4:2])


@pytest.mark.parametrize("scheme", ["latin-hypercube", "sobol"])
def test_stratified_schemes_fill_every_stratum(scheme):
    strata = (16 * draw_uniforms(3, 16, 5, scheme=scheme)).floor().sort(1).values
    assert torch.equal(strata, torch.arange(16.0).double()[:, None].expand(3, 16, 5))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_most_extreme_bits_stay_inside_the_unit_interval(dtype):
    u = _to_unit(torch.tensor([-(2**63), 2**63 - 1]), dtype)
    assert ((u > 0) & (u < 1) & (1 - u > 0) & (1 - u < 1)).all()


def test_a_slice_depends_only_on_the_seed_and_its_position():
    state = torch.get_rng_state()
    many = draw_uniforms(5, 3, 4, seed=7)
    assert torch.equal(many[:2], draw_uniforms(2, 3, 4, seed=7))
    assert not torch.equal(many, draw_uniforms(5, 3, 4, seed=8))
    assert not torch.equal(draw_uniforms(1, 1, 4, seed=None), draw_uniforms(1, 1, 4, seed=None))
    single = draw_uniforms(5, 3, 4, seed=7, dtype=torch.float32)
    assert (single - many).abs().max() < 2**-23
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0, 1, 1), {}, "n_restarts"),
        ((1, 2.5, 1), {}, "n_sim"),
        ((1, 1, 1), {"scheme": "halton"}, "sobol"),
        ((1, 1, 1), {"seed": 0.5}, "seed"),
        ((1, 1, 30000), {"scheme": "sobol"}, "latin-hypercube"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        draw_uniforms(*arguments, **options)
