"""The operations that kernels take, as cases that any back end can be tried on."""

import itertools
import math

import torch
from torch import special
from torch.nn import functional as F

from torchflimo import run_steps, summaries
from torchflimo._kernels import Reduction, Source, trace_kernel

INF, NAN = math.inf, math.nan


def run(function, *rows, reduction=Reduction.NONE, derivatives=()):
    """function(*rows) as a kernel, for tensors (B, k) each: (B, outputs)."""
    R = rows[0].new_full((1, 1, 1), 0.5)
    kernel = trace_kernel(lambda *inputs: function(*inputs[:-1]), [each[:1] for each in rows], R)
    assert kernel.obstacle is None
    noise = Source(kernel.prepare(Source(R.to(kernel.dtype)), 1, 1))
    sources = [Source(each.to(kernel.dtype).contiguous()) for each in rows]
    return kernel.run(sources, noise, len(rows[0]), reduction, derivatives).flatten(1).to(R.dtype)


def edge_values(dtype):
    info = torch.finfo(dtype)
    sizes = [0.0, info.tiny / 8, info.tiny, 1e-20, info.eps, 0.5, 1 - info.eps, 1.0, 1.5, 2.0, 2.5]
    sizes += [3.0, 20.0, 87.0, 100.0, 700.0, 720.0, 1e10, info.max, INF]
    return torch.tensor([NAN, *sizes, *(-size for size in sizes)], dtype=dtype)


def ordinary_values(count, dtype, seed):
    generator = torch.Generator().manual_seed(seed)
    u = torch.rand(3, count, generator=generator, dtype=torch.float64)
    return ((2 * u[0] - 1) * torch.where(u[1] < 0.5, 1.0, (8 * u[2] - 4).exp())).to(dtype)


# By name: the function, and the most that it may differ from PyTorch, in units of the last place.
# PyTorch's own are within 1 or 2 of the truth, and a composite adds about 1 for each part.
UNARY = {
    **{
        name: (getattr(torch, name), 0)
        for name in ("neg", "abs", "floor", "ceil", "trunc", "round")
    },
    **{
        name: (getattr(torch, name), 0) for name in ("frac", "sign", "square", "reciprocal", "relu")
    },
    **{name: (getattr(torch, name), 0) for name in ("isnan", "isinf", "isfinite", "nan_to_num")},
    **{name: (getattr(torch, name), 2) for name in ("sqrt", "rsqrt", "exp", "log", "atan")},
    **{name: (getattr(torch, name), 4) for name in ("expm1", "log1p", "tanh", "sigmoid", "erf")},
    **{name: (getattr(torch, name), 4) for name in ("log2", "log10", "asin", "acos", "atanh")},
    **{name: (getattr(torch, name), 6) for name in ("sinh", "cosh", "asinh", "acosh", "logit")},
    "erfc": (torch.erfc, 12),
    "ndtri": (special.ndtri, 12),
    "erfinv": (torch.erfinv, 12),
    "cube": (lambda x: x**3, 1),
    "inverse square": (lambda x: x**-2, 1),
    "clamp": (lambda x: x.clamp(-1, 2), 0),
    "leaky relu": (F.leaky_relu, 0),
    "softplus": (F.softplus, 6),
    "silu": (F.silu, 6),
    "elu": (F.elu, 6),
    "whole part": (lambda x: x.clamp(-1e6, 1e6).nan_to_num().long(), 0),
    "single precision": (lambda x: x.float() * 3, 0),
    "signbit": (lambda x: x.nan_to_num().signbit(), 0),
    "deg2rad": (torch.deg2rad, 1),
    "logsigmoid": (F.logsigmoid, 6),
    "entr": (special.entr, 4),
    "masked in place": (lambda x: _masked(x.clone()), 0),
}
# These lose digits as their condition does, so their error is counted on that scale.
CONDITIONED = {
    "sin": (torch.sin, lambda x: torch.ones_like(x).where(x.abs() < 1e14, INF)),
    "cos": (torch.cos, lambda x: torch.ones_like(x).where(x.abs() < 1e14, INF)),
    "tan": (torch.tan, lambda x: (1 + x.tan().abs()).where(x.abs() < 1e14, INF)),
    "lgamma": (torch.lgamma, lambda x: 16 + x.lgamma().abs()),
    "digamma": (torch.digamma, lambda x: 4 + x.digamma().abs() + (x * x.polygamma(1)).abs()),
    "erfcx": (special.erfcx, lambda x: (2 + x.clamp(max=0) ** 2) * special.erfcx(x)),
    "ndtr": (special.ndtr, torch.ones_like),
    "log_ndtr": (special.log_ndtr, lambda x: (2 + x * x) * special.log_ndtr(x).abs()),
    "exp2": (torch.exp2, lambda x: (1 + x.abs()) * x.exp2()),
    "power": (lambda x: x**1.7, lambda x: (1 + 2 * x.abs().log().abs()) * x.abs() ** 1.7),
    "gelu": (F.gelu, torch.abs),
    "sinc": (lambda x: x.clamp(-1e6, 1e6).sinc(), torch.ones_like),
    "i0": (lambda x: x.clamp(-80, 80).i0(), lambda x: 4 * x.clamp(-80, 80).i0()),
    "i1e": (special.i1e, lambda x: 4 * special.i1e(x).abs()),
}
BINARY = {
    **{name: (getattr(torch, name), 0) for name in ("add", "sub", "mul", "div", "copysign")},
    **{name: (getattr(torch, name), 0) for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    **{name: (getattr(torch, name), 0) for name in ("maximum", "minimum", "fmax", "fmin")},
    **{name: (getattr(torch, name), 0) for name in ("logical_and", "logical_or", "logical_xor")},
    "where": (lambda a, b: torch.where((a > b) | ~(b < 1), a, b), 0),
    "clamp by a tensor": (lambda a, b: a.clamp(min=b), 0),
    "atan2": (torch.atan2, 4),
    "hypot": (torch.hypot, 4),
    "xlogy": (torch.xlogy, 4),
}


def _masked(x):
    x[x < 0] = 7.0
    return x


def _assigned(x):
    out = torch.zeros(len(x), 3, 4, dtype=x.dtype, device=x.device)
    out[:, 0] = x[:, :4]
    out[:, 1:, ::2] += x[:, 4:8].view(-1, 2, 2)
    row = out[:, 2]
    row.mul_(2).add_(out[:, 0])  # through a view
    out[:, [0, 2], [3, 1]] = x[:, 8:10]
    return out


def _positive_definite(x):
    matrix = x[:, :9].view(-1, 3, 3)
    return matrix @ matrix.mT + torch.eye(3, dtype=x.dtype, device=x.device)


def _regular(x):
    """Its rows must be exchanged."""
    return x[:, :9].view(-1, 3, 3) / 4 + 2 * torch.eye(3, dtype=x.dtype, device=x.device).roll(1, 0)


def _ramp(like, length):
    return torch.arange(length, dtype=like.dtype, device=like.device)


def _whole(x):
    return x.nan_to_num().clamp(-300, 300).long()


def _selected(x):
    y, chosen = x.clone(), x > 0.5
    y[chosen] = y[chosen] * 2 + x[chosen].floor()
    return y


def _each_row(function):
    return lambda x: torch.stack([function(row) for row in x])


def _bins(x):
    return (x.nan_to_num().abs().clamp(max=2.9)).long()


# Functions of x (B, 12). The first kind must match on ties, NaN and infinities too.
EXACT_ON_ARRAYS = {
    "views": lambda x: x.view(-1, 3, 4).mT.flip(1).unfold(2, 2, 1)[:, 1::2],
    "joins": lambda x: torch.cat([x.roll(2, 1), F.pad(x, (1, 2), value=3.0), x.repeat(1, 2)], 1),
    "indexing": lambda x: torch.stack(
        [x[:, [3, 3, -1]], x[:, 2:8:2], x.view(-1, 3, 4).tril()[..., 1]], 1
    ),
    "assignment": _assigned,
    "sort": lambda x: x.sort().values,
    "sort down an axis": lambda x: x.view(-1, 4, 3).sort(1, descending=True).values,
    "topk": lambda x: x.topk(3).values,
    "kthvalue": lambda x: x.kthvalue(5).values,
    "median": lambda x: x.median(-1).values,
    "order statistics": lambda x: summaries.order_statistics(x, [1, 4, 12]),
    "extremes": lambda x: torch.stack([x.amax(-1), x.min(-1).values, *x.aminmax(dim=-1)], 1),
    "positions of extremes": lambda x: torch.stack([x.argmax(-1), x.min(-1).indices], 1),
    "running extremes": lambda x: x.cummax(-1).values,
    "counts": lambda x: torch.stack([(x > 0).sum(-1), (x > 1).any(-1), (x > -9).all(-1)], 1),
    "nothing": lambda x: torch.stack([x[:, :0].sum(-1), (x[:, :0] > 0).all(-1)], 1),
    "gather": lambda x: x.gather(1, _bins(x)),
    "look-up": lambda x: x.new_tensor([0.5, 7.0, -1.0])[_bins(x)],
    "histogram": lambda x: x.new_zeros(len(x), 3).scatter_add(1, _bins(x), torch.ones_like(x)),
    "bucketize": lambda x: torch.bucketize(x.nan_to_num(), x.new_tensor([-1.0, 0.0, 0.5])),
    "many edges": lambda x: torch.bucketize(x.nan_to_num(), _ramp(x, 41) * 0.25 - 5, right=True),
    "argsort": lambda x: torch.cat(
        [x.argsort(dim=-1, stable=True, descending=d) for d in (False, True)], 1
    ),
    "places of running extremes": lambda x: x.cummin(-1).indices,
    "nanmedian": lambda x: x.nanmedian(-1).values,
    "mode": lambda x: x.nan_to_num().round().mode(-1).values,
    "a long table": lambda x: (_ramp(x, 50) ** 2)[_bins(x) * 17 - 3],
    "table[i, j]": lambda x: _ramp(x, 15).view(3, 5)[_bins(x), _bins(x).flip(1) + 1],
    "rows of a table": lambda x: _ramp(x, 30).view(2, 3, 5)[:, _bins(x)].movedim(0, -1),
    "axes apart": lambda x: _ramp(x, 36).view(3, 4, 3)[_bins(x), :, _bins(x).flip(1)],
    "embedding": lambda x: F.embedding(_bins(x), _ramp(x, 12).view(3, 4)),
    "one_hot": lambda x: F.one_hot(_bins(x), 3),
    "a scatter at simulated places": lambda x: x[:, :5].scatter(1, _bins(x[:, :4]), x[:, 5:]),
    "scatter_reduce": lambda x: (x[:, :4] - 1).scatter_reduce(
        1, _bins(x), x, "amax", include_self=False
    ),
    "y[m] = f(y[m])": _selected,
    "a simulated permutation": lambda x: x.scatter(1, x.argsort(dim=1, stable=True), x * x),
    "isin": lambda x: torch.isin(x, x.new_tensor([0.0, 2.0])),
    "histc": _each_row(lambda x: x.nan_to_num().histc(4, -1, 3)),
    "bincount": _each_row(lambda x: _bins(x).bincount(minlength=3)),
    "bits": lambda x: torch.cat(
        [(_whole(x) & 5) | (_whole(x) >> 1), ~_whole(x) ^ (_bins(x) << 2)], 1
    ),
    "small integers": lambda x: torch.cat(
        [_whole(x).to(torch.uint8) - 100, _whole(x).to(torch.int8) * 77], 1
    ),
    "large integers": lambda x: (_whole(x) * 20240317 + 1) % 1000,
    "reflected padding": lambda x: F.pad(x.view(-1, 1, 3, 4), (2, 3, 1, 0), "reflect"),
    "replicated padding": lambda x: F.pad(x[:, None], (2, 3), "replicate"),
    "max pooling": lambda x: F.max_pool1d(x[:, None], 3, 2, 1, ceil_mode=True),
    "nearest": lambda x: F.interpolate(x[:, None], size=17),
}
ROUNDED_ON_ARRAYS = {
    "sums": lambda x: torch.stack([x.sum(-1), x.mean(-1), x.prod(-1), x.nanmean(-1)], 1),
    "several axes": lambda x: x.view(-1, 2, 2, 3).sum((1, 3), keepdim=True),
    "spread": lambda x: torch.stack([x.var(-1), x.std(-1, correction=0), x.norm(dim=-1)], 1),
    "scans": lambda x: torch.cat([x.cumsum(-1), x.cumprod(-1), x.diff()], 1),
    "softmax": lambda x: torch.cat([x.softmax(-1), x.log_softmax(-1), x.logsumexp(-1, True)], 1),
    "quantile": lambda x: x.quantile(x.new_tensor([0.1, 0.5]), dim=-1).T,
    "our quantiles": lambda x: summaries.quantiles(x, [0.0, 0.3, 1.0]),
    "moments": lambda x: summaries.moments(x, 4),
    "products": lambda x: x.view(-1, 3, 4) @ x.view(-1, 4, 3),
    "a linear layer": lambda x: F.linear(x, x.new_ones(2, 12).cumsum(1), x.new_ones(2)),
    "einsum": lambda x: torch.einsum("bij,bj->bi", x.view(-1, 3, 4), x[:, :4]),
    "cholesky": lambda x: torch.linalg.cholesky(_positive_definite(x)),
    "triangular": lambda x: torch.linalg.solve_triangular(
        _positive_definite(x).triu(), x[:, None, 9:], upper=True, left=False
    ),
    "arithmetic": lambda x: (
        x.lerp(x.flip(1), x.sigmoid()).addcmul(x, x, value=2).addcdiv(x, 2 + x * x)
    ),
    "remainders": lambda x: torch.cat([x % 0.3, x.fmod(-0.7), x // 0.3, x.round(decimals=1)], 1),
    "logaddexp": lambda x: torch.logaddexp(x, 2 * x.flip(1)),
    "logcumsumexp": lambda x: x.logcumsumexp(-1),
    "places of the largest": lambda x: (x + _ramp(x, 12) / 1e3).topk(3).indices,
    "solve": lambda x: torch.linalg.solve(_regular(x), x[:, 9:]),
    "solve on the right": lambda x: torch.linalg.solve(_regular(x), x.view(-1, 4, 3), left=False),
    "inv": lambda x: _regular(x).inverse(),
    "det": lambda x: torch.stack([_regular(x).det(), *_regular(x).slogdet()], 1),
    "cholesky_solve": lambda x: x[:, 9:, None].cholesky_solve(
        torch.linalg.cholesky(_positive_definite(x))
    ),
    "matrix_exp": lambda x: (x[:, :9].view(-1, 3, 3) / 2).matrix_exp(),
    "cross": lambda x: torch.linalg.cross(x[:, :3], x[:, 3:6]),
    "cdist": lambda x: torch.cdist(x[:, :6].view(-1, 3, 2), x[:, 6:].view(-1, 3, 2) + 5),
    "conv1d": lambda x: F.conv1d(
        x.view(-1, 2, 6), _ramp(x, 12).view(4, 1, 3) / 9, _ramp(x, 4), 2, 2, 2, 2
    ),
    "conv2d": lambda x: F.conv2d(x.view(-1, 1, 3, 4), _ramp(x, 8).view(2, 1, 2, 2) / 9, padding=1),
    "average pooling": lambda x: F.avg_pool2d(x.view(-1, 1, 3, 4), 3, 2, 1, True, False),
    "adaptive pooling": lambda x: torch.cat(
        [F.adaptive_avg_pool1d(x[:, None], 5), F.adaptive_max_pool1d(x[:, None], 5)], 1
    ),
    "interpolate": lambda x: F.interpolate(x[:, None], size=17, mode="linear"),
    "bilinear": lambda x: F.interpolate(x.view(-1, 1, 3, 4), scale_factor=2, mode="bilinear"),
    "layer_norm": lambda x: F.layer_norm(x, (12,), _ramp(x, 12) / 9, _ramp(x, 12)),
    "batch_norm": lambda x: F.batch_norm(x, _ramp(x, 12), _ramp(x, 12) + 1),
    "rfft": lambda x: torch.fft.rfft(x.repeat(1, 5)[:, :54]).abs() / 8,
    "irfft": lambda x: torch.fft.irfft(torch.fft.rfft(x) * torch.fft.rfft(x.flip(1)).conj()) / 4,
    "complex numbers": lambda x: torch.view_as_real(
        (torch.complex(x, x.flip(1)).exp() / (2 + 1j * x)).sum(1)
    ),
    "index_add": lambda x: x[:, :3].index_add(1, _ramp(x, 12).long() % 3, x, alpha=2),
    "means by group": lambda x: x[:, :4].scatter_reduce(1, _bins(x), x, "mean"),
    "products by group": lambda x: x[:, :4].scatter_reduce(1, _bins(x), x, "prod"),
    "powers": lambda x: torch.cat([x.abs() ** x.flip(1), 2**x, x ** x.flip(1).round()], 1),
}

_SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 0.5 * b,
    lambda a, b: a * b.tanh(),
    lambda a, b: a / (1 + b * b),
    lambda a, b: (a * a + 0.1).sqrt() * b.sigmoid(),
    lambda a, b: (-a * a).exp() + (1 + b * b).log(),
    lambda a, b: a.sin() * b.erf(),
    lambda a, b: torch.where(a > b, a * 0.3, b),
    lambda a, b: a.maximum(0.7 * b).clamp(-2, 2),
    lambda a, b: a.cumsum(-1) / 4 - b.mean(-1, keepdim=True),
    lambda a, b: a.sort(-1).values.flip(-1) + b.roll(1, -1),
    lambda a, b: (a.abs() + 0.5) ** b.tanh(),
    lambda a, b: (2 + a * a).lgamma() / 3 - b.atan(),
    lambda a, b: a * ((7 * b).long().to(torch.uint8) % 5 + 1) / 3,
    lambda a, b: a + _ramp(a, 40).cos()[(9 * b).long() % 40],
    lambda a, b: _looked_up(*torch.broadcast_tensors(a, b)),
    lambda a, b: _stepped(*torch.broadcast_tensors(a, b), counting=False),
    lambda a, b: _stepped(*torch.broadcast_tensors(a, b), counting=True),
]


def _looked_up(a, b):
    places = (5 * b).long() % 5
    return a.gather(-1, places) / 2 + b.scatter_add(-1, places, a).tanh()


def _stepped(a, b, counting):
    """Its step works in place, and may count the days."""
    days = itertools.count()

    def step(state, now):
        level, vector = state
        level *= 0.5
        level += now[0] * vector.mean(-1).tanh()
        return level, 0.5 * vector.roll(1, -1) + now[1][..., None]

    def counted(state, now):
        return step(state, (now[0], now[1] * (next(days) < 3)))

    levels, vectors = run_steps(counted if counting else step, (1.0, a), (a, b))
    return levels + vectors[..., 0]


def random_program(seed, length=25):
    """A function of theta (B, 3) and R (B, n_sim, 5), with some steps repeated as in a loop."""
    generator = torch.Generator().manual_seed(seed)
    picks = torch.randint(2**20, (length, 3), generator=generator).tolist()

    def function(theta, R):
        values = [special.ndtri(R), R, *theta[:, :, None, None].expand(-1, -1, 1, 5).unbind(1)]
        for operation, first, second in picks + picks[-4:] * 6:
            pair = values[-1 - first % 3], values[-1 - second % len(values[-8:])]
            values.append(_SMOOTH[operation % len(_SMOOTH)](*pair))
        return torch.cat([value.expand_as(R) for value in values[4::9]], -1)

    return function
