"""A prior from samples of a channel."""

from collections.abc import Iterable

import torch
from torch import Tensor

from kalmannet_ofdm._arrays import accepts_arrays, from_numpy
from kalmannet_ofdm._tensors import abs2
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.priors.dynamics import yule_walker
from kalmannet_ofdm.priors.prior import Prior


@accepts_arrays
def fit_prior(
    channels: Tensor | Iterable[Tensor],
    rank: int | None = None,
    order: int = 2,
    loading: float = 1e-5,
    dtype: torch.dtype = torch.float32,
) -> Prior:
    """The eigenbasis of the sample frequency covariance, with Yule-Walker dynamics.

    Args:
        channels: complex [..., block, tone], or an iterable of such batches.
        rank: eigenvectors to keep; by default all but 1e-5 of the power.
        order: the AR order.
        loading: see `yule_walker`.
    """
    frequency, time, count = torch.tensor(0.0), torch.tensor(0.0), 0
    for batch in map(from_numpy, [channels] if isinstance(channels, Tensor) else channels):
        if batch.dim() < 2 or not batch.is_complex() or not torch.isfinite(batch).all():
            raise InputError("channel samples must be finite, complex and [..., block, tone]")
        series = batch.reshape(-1, *batch.shape[-2:]).to(torch.complex128)
        rows = series.flatten(0, 1)
        frequency = frequency + rows.T @ rows.conj()
        time = time + torch.einsum("ntk,nsk->ts", series, series.conj())
        count += len(rows)
    if count == 0 or not abs2(frequency).any():
        raise InputError("there are no channel samples with any power to fit a prior to")
    correlation = _stationary(time.cpu())
    reflection = yule_walker(correlation, order, loading)
    return Prior.from_covariance(
        frequency.cpu() / count, reflection, rank, time_correlation=correlation, dtype=dtype
    )


def _stationary(gram: Tensor) -> Tensor:
    """Correlation by lag from Σ h[t]·h[s]*, each lag scaled by the power of its own samples."""
    power, length = gram.diagonal().real, len(gram)
    scale = [(power[lag:].sum() + power[: length - lag].sum()) / 2 for lag in range(length)]
    return torch.stack([gram.diagonal(-lag).sum() / scale[lag].clamp(min=1e-300) for lag in range(length)])
