"""Fading as the poles pᵢ of h[t] + a₁·h[t−1] + … + aₖ·h[t−k] = w[t]. Poles are complex128 [order].

`doppler` is the maximum Doppler shift times the time step, ν. After Aronsson 2011, sections 4.2.1 and 9.3.2.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import j0
from torch import Tensor

from kalmannet_ofdm.errors import InputError

MAX_RADIUS = 1 - 1e-6


def _check_doppler(doppler: float, order: int) -> None:
    if not 0 < doppler < 0.5:
        raise InputError(f"doppler must lie between 0 and 0.5 of the step rate, got {doppler}")
    if order < 1:
        raise InputError(f"the AR order must be at least 1, got {order}")


def flat_poles(doppler: float, order: int = 4, flatness: float = 1.0) -> Tensor:
    """A Doppler spectrum that is flat up to ±`doppler`: Butterworth poles, mapped bilinearly.

    A `flatness` below 1 draws the poles towards the band's edges; 0.2 is much like Jakes.
    """
    _check_doppler(doppler, order)
    if not 0 < flatness <= 1 or (flatness < 1 and order % 2):
        raise InputError("flatness must lie in (0, 1], and below 1 it needs an even order")
    angle = torch.pi * (2 * torch.arange(order, dtype=torch.float64) + 1) / (2 * order)
    angle = torch.where(angle <= torch.pi / 2, flatness * angle, torch.pi - flatness * (torch.pi - angle))
    analog = math.tan(math.pi * doppler) * torch.complex(-angle.sin(), angle.cos())
    return (1 + analog) / (1 - analog)


def jakes_poles(
    doppler: float, order: int = 4, lags: Sequence[int] | None = None, loading: float = 0.0
) -> Tensor:
    """The least-squares fit of Σᵢ aᵢ·r(l − i) = −r(l) to r(l) = J₀(2πν·l) at `lags`.

    By default ten lags span 0.6 of a Doppler cycle. `loading` ε raises r(0) by the factor 1 + ε.
    Aronsson 2011, equation 4.2.11, with lags from 1 where it has them from 0.
    """
    _check_doppler(doppler, order)
    stride = max(1, round(0.06 / doppler))
    at = np.array(1 + stride * np.arange(max(10, order)) if lags is None else lags)
    if len(at) < order or at.min() < 1:
        raise InputError(f"an AR({order}) fit needs at least {order} lags, each 1 or more")
    distance = at[:, None] - np.arange(order + 1)
    r = j0(2 * np.pi * doppler * distance) + loading * (distance == 0)
    return stable_roots(torch.from_numpy(np.linalg.lstsq(r[:, 1:], -r[:, 0], rcond=None)[0]))


def placed_poles(doppler: float, radius: float = 0.95, line_of_sight: bool = False) -> Tensor:
    """The pair ρ·exp(±j2πν); or for a line of sight, whose shift has a sign, ρ·exp(j2πν) alone."""
    angles = [2 * math.pi * doppler * sign for sign in ((1,) if line_of_sight else (1, -1))]
    return check_poles(radius * torch.exp(1j * torch.tensor(angles, dtype=torch.float64)))


def stable_roots(coefficients: Tensor) -> Tensor:
    """The poles of (a₁ … aₖ). One outside the unit circle is mirrored, which keeps the spectrum."""
    roots = torch.from_numpy(np.roots([1, *coefficients.tolist()]).astype(complex))
    radius = roots.abs()
    return torch.polar(torch.minimum(radius, 1 / radius).clamp(max=MAX_RADIUS), roots.angle())


def check_poles(poles: Tensor | Sequence[complex]) -> Tensor:
    """`poles` [..., order] as complex128, once they are known to be stable and distinct."""
    found = torch.atleast_1d(torch.as_tensor(poles, dtype=torch.complex128))
    if found.numel() == 0 or not (found.abs() < 1).all():
        raise InputError("unstable poles: there must be at least one, and each needs |p| < 1")
    apart = (found[..., None] - found[..., None, :]).abs()
    if ((apart < 1e-9).sum(dim=-1) > 1).any():
        raise InputError("repeated poles: the diagonal form needs them distinct")
    return found


def reflection_from_poles(poles: Tensor | Sequence[complex]) -> Tensor:
    """The same dynamics as a `Prior`'s reflection coefficients [order], by Levinson's step-down."""
    found = torch.atleast_1d(torch.as_tensor(poles, dtype=torch.complex128))
    if found.dim() != 1 or not (found.abs() < 1).all():
        raise InputError("unstable poles: give one list of them, each with |p| < 1")
    weights, reflection = -np.poly(found.numpy(force=True)).astype(complex)[1:], []
    while len(weights):
        k = weights[-1] / max(1.0, abs(weights[-1]))
        weights = (weights[:-1] + k * weights[-2::-1][: len(weights) - 1].conj()) / max(
            1 - abs(k) ** 2, 1e-300
        )
        reflection.append(k)
    return torch.tensor(reflection[::-1])
