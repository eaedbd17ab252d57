"""Bringing each variable near a standard normal, so that the same features suit any data."""

import math

import torch
from torch import Tensor

from ..summaries import signed_power
from ._knots import ordered_values, quantile_knots

POWERS = (1.0, 0.5, 0.01)  # the last is as good as a logarithm


def warp(table: Tensor, constants: Tensor) -> Tensor:
    """(B, S, d, n) -> the same, by the constants (B, d, 5) of `fit_warp`."""
    origin, unit, power, mean, std = constants[:, None, :, :, None].unbind(3)
    return (signed_power((table - origin) * (1 / unit), power) - mean) * (1 / std)


def fit_warp(table: Tensor, power: Tensor | float) -> tuple[Tensor, Tensor]:
    """The constants (B, d, 5) that standardise (B, S, d, n), and the mean log slope (B, d).

    A positive variable is warped from 0, and any other from its median. NaN is skipped.
    """
    values = _pooled(table)
    signed = (values < 0).any(-1)
    origin = values.nanmedian(-1).values.where(signed, 0.0)
    size = (values - origin[..., None]).abs()
    unit = size.nanmean(-1).where(signed, size.where(size > 0, math.inf).amin(-1)) / 2
    unit = unit.where((unit > 0) & unit.isfinite(), 1.0)
    power = torch.ones_like(unit) * power
    z = signed_power((values - origin[..., None]) / unit[..., None], power[..., None])
    mean = z.nanmean(-1)
    std = (z - mean[..., None]).square().nanmean(-1).sqrt()
    # A constant has no spread to divide by.
    std = std.where(std > 16 * torch.finfo(z.dtype).eps * mean.abs(), mean.abs().clamp(min=1.0))
    log_slope = (power - 1) * (size / unit[..., None]).log1p().nanmean(-1) - (unit * std).log()
    constants = torch.stack([origin, unit, power, mean, std], -1)
    return constants.nan_to_num(1.0), log_slope.nan_to_num(0.0)


def knots_of(z: Tensor, count: int, reach: float) -> Tensor:
    """(B, S, d, n) -> quantiles (B, d, count) at even normal scores within this reach."""
    ordered = ordered_values(_pooled(z).flatten(0, 1))
    knots = quantile_knots(ordered, torch.linspace(-reach, reach, count).to(z))
    return knots.unflatten(0, (len(z), -1))


def _pooled(table: Tensor) -> Tensor:
    """(B, S, d, n) -> (B, d, S n)."""
    return table.transpose(1, 2).flatten(2)
