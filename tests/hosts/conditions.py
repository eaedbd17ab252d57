"""Functions that versions of Python compile differently. Their digests are recorded in a test."""

import types

LEAST = 3
mean = 7  # a global with the name of an attribute
CONFIGURATION = types.SimpleNamespace(least=3, verbose=False)


def slices(theta):
    return 0.4 * theta[:, 0] - theta[..., 1:3].sum(-1, keepdim=True)[2:] + 2 * 50


def comprehension(y):
    return sum([y[:, i] > 4 for i in range(2)]) >= LEAST


def attribute(y):
    return y.mean(-1) > 2.5


def branches(y, least=1):
    if least > 9 and any(y[i] > 0 for i in (1, 7)):
        y = y[:-1]
    return (0 < least < 5, y.amax(-1) > 6 if least else y.amin(-1) > 8)[1]


def helped(y):
    return attribute(y) & (y[..., 0] > CONFIGURATION.least)
