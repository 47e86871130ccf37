"""Bases for a tap's course over one symbol, each complex128 [sample, size] with BᴴB = N·I."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import matmul_toeplitz
from scipy.signal.windows import dpss
from scipy.special import j0
from torch import Tensor

from kalmannet_ofdm.errors import InputError


def _orthogonalised(columns: Tensor) -> Tensor:
    q, r = torch.linalg.qr(columns.to(torch.complex128))
    if columns.shape[1] > len(columns) or r.diagonal().abs().min() < 1e-10 * r.diagonal().abs().max():
        raise InputError("the basis's columns are not independent; use fewer or other ones")
    return q * torch.sgn(r.diagonal()) * len(columns) ** 0.5


def exponential_basis(samples: int, frequencies: Sequence[float]) -> Tensor:
    """exp(j2π·f·q/N), with `frequencies` in tone spacings."""
    turns = torch.outer(torch.arange(samples).double(), torch.tensor(frequencies).double()) / samples
    return _orthogonalised(torch.exp(2j * torch.pi * turns))


def polynomial_basis(samples: int, size: int) -> Tensor:
    return _orthogonalised(torch.linspace(-1, 1, samples, dtype=torch.float64)[:, None] ** torch.arange(size))


def slepian_basis(samples: int, size: int, doppler: float) -> Tensor:
    """The sequences that are most concentrated within ± `doppler` tone spacings."""
    if doppler == 0:
        return polynomial_basis(samples, size)
    return _orthogonalised(torch.tensor(dpss(samples, doppler, size).T.copy()))


def karhunen_loeve_basis(samples: int, size: int, doppler: float) -> Tensor:
    """The leading eigenvectors of the Jakes covariance."""
    # They are smooth, so a polynomial space a little larger holds them to rounding error.
    space = polynomial_basis(samples, min(samples, size + 10 + int(4 * doppler)))
    vectors = torch.linalg.eigh(jakes_moment(space, doppler, 0.0))[1]
    return _orthogonalised(space @ vectors.flip(1)[:, :size])


def jakes_moment(basis: Tensor, doppler: float, shift: float) -> Tensor:
    """R = Bᴴ·K·B/N², with K[q, r] = J₀(2π·ν·(q − r + shift)/N): E[c(t)·c(t − shift)ᴴ]."""
    lags, scale = np.arange(len(basis)), 2 * np.pi * doppler / len(basis)
    product = matmul_toeplitz((j0(scale * (lags + shift)), j0(scale * (shift - lags))), basis.numpy())
    return basis.mH @ torch.from_numpy(product) / len(basis) ** 2
