"""Sionna's channel estimators as receivers, for comparison."""

from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.resource_grid import to_resource_grid
from kalmannet_ofdm.priors.dynamics import lag_weights, lattice, time_covariance
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception


class SionnaReceiver(Receiver):
    """`sionna-ls`, or `sionna-lmmse` with the prior's covariances; then our detector.

    `order` is that of the LMMSE estimator's two filters, and None for least squares.
    """

    def __init__(self, grid: Grid, prior: Prior, order: str | None = None):
        super().__init__(grid, prior.basis.dtype)
        if order not in (None, "f-t", "t-f"):
            raise InputError(f"filters must be f-t or t-f, got '{order}'")
        self.prior, self.order = prior, order
        self._estimators: dict[tuple[str, str], Any] = {}
        self.estimator()

    def estimator(self) -> Any:
        """Sionna's blocks are made for one precision and device, so there is one for each."""
        like = self.detector.pilots
        key = ("double" if like.dtype == torch.float64 else "single", str(like.device))
        if key not in self._estimators:
            ofdm, grid = needs_extra("sionna.phy.ofdm", "sionna"), to_resource_grid(self.grid, *key)
            where = {"precision": key[0], "device": key[1]}
            self._estimators[key] = (
                ofdm.LSChannelEstimator(grid, "lin", **where)
                if self.order is None
                else ofdm.LMMSEChannelEstimator(grid, *self._covariances(), order=self.order, **where)
            )
        return self._estimators[key]

    def _covariances(self) -> tuple[Tensor, Tensor]:
        parts, count, used = self.prior.parts(), self.grid.num_blocks, self.detector.used
        by_lag = parts.get("time_correlation")
        if by_lag is None or len(by_lag) < count:
            by_lag = lag_weights(lattice(parts["reflection"])[0], count)[:, 0].mean(dim=0)
        like = from_pairs(self.detector.pilots)
        return time_covariance(by_lag, count).to(like), self.prior.covariance()[used][:, used].to(like)

    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        used, own = (self.detector.used, self.detector.to_blocks(from_pairs(self.detector.pilots)[None]))
        # Turning the pilots that were sent into the grid's lets one estimator serve any.
        turn = torch.where(seen.pilots != 0, own / seen.pilots, 1)
        y = (seen.y * turn)[:, :, :, 0, used].transpose(1, 2).unsqueeze(1)
        h_hat, err_var = self.estimator()(y, seen.noise.flatten())
        channel, variance = torch.zeros_like(seen.y), torch.zeros_like(seen.y.real)
        channel[..., used] = h_hat[:, 0, :, 0].movedim(3, 1)
        variance[..., used] = err_var[:, 0, :, 0].movedim(3, 1)
        symbols = self.detector(seen, channel, seen.noise + variance.mean(dim=(2, 3)), with_llr=True)
        return [self.reception(self.detector.to_bits(seen, symbols.llr), channel, variance)]
