"""Our receivers inside a Sionna 2 link, and Sionna's estimators as receivers."""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.phy.detector import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.dynamics import lag_weights, lattice, time_covariance
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception

__all__ = ["ChannelEstimator", "from_resource_grid", "to_resource_grid"]


def from_resource_grid(resource_grid: Any, modulation: str = "16qam", num_rx: int = 1) -> Grid:
    """The grid of a `ResourceGrid`, for `num_rx` receive antennas.

    Up to four streams, over all transmitters, become spatial multiplexing.
    """
    pattern, used = resource_grid.pilot_pattern, resource_grid.effective_subcarrier_ind.tolist()
    masks = pattern.mask.flatten(0, 1).cpu().bool()
    if len(masks) > 4 or not (masks == masks[0]).all():
        raise InputError("the resource grid needs at most 4 streams, all with the same pilot mask")
    mask = torch.zeros(resource_grid.num_ofdm_symbols, resource_grid.fft_size, dtype=torch.bool)
    mask[:, used] = masks[0]
    return Grid(
        num_tones=resource_grid.fft_size,
        num_ofdm_symbols=resource_grid.num_ofdm_symbols,
        subcarrier_spacing_hz=resource_grid.subcarrier_spacing,
        prefix_s=resource_grid.cyclic_prefix_length / resource_grid.bandwidth,
        modulation=modulation,
        num_rx=num_rx,
        space_time_code="single" if len(masks) == 1 else f"multiplex{len(masks)}",  # type: ignore[arg-type]
        pilots=mask.tolist(),
        pilot_symbols=pattern.pilots.flatten(0, 1).T.flatten().tolist() or None,
        null_tones=tuple(sorted(set(range(resource_grid.fft_size)) - set(used))),
    )


def to_resource_grid(grid: Grid, precision: str = "single", device: str = "cpu") -> Any:
    """A `ResourceGrid` that holds the used tones of a grid with one transmit antenna."""
    if grid.num_tx > 1:
        raise InputError("only a grid with one transmit antenna converts to Sionna's")
    ofdm, used, mask = needs_extra("sionna.phy.ofdm", "sionna"), grid.used_mask(), grid.pilot_mask()
    where = {"precision": precision, "device": device}
    pattern = ofdm.PilotPattern(mask[None, None, :, used], grid.pilot_grid()[None, :, mask], **where)
    tones = int(used.sum())
    prefix = round(grid.prefix_duration * grid.subcarrier_spacing_hz * tones)
    return ofdm.ResourceGrid(
        grid.num_ofdm_symbols, tones, grid.subcarrier_spacing_hz, 1, 1, prefix, pilot_pattern=pattern, **where
    )


class ChannelEstimator(nn.Module):
    """A receiver on a grid from `from_resource_grid`, called as Sionna's channel estimators are.

    `y` is [batch, num_rx, num_rx_ant, symbol, fft_size], and `no` a scalar or its leading axes.
    """

    def __init__(self, receiver: Receiver, resource_grid: Any):
        super().__init__()
        self.receiver = receiver
        self.streams = (resource_grid.num_tx, resource_grid.num_streams_per_tx)
        grid = receiver.grid
        wanted = from_resource_grid(resource_grid, grid.modulation, grid.num_rx).pilot_grid()
        if wanted.shape != grid.pilot_grid().shape or not torch.allclose(
            wanted, grid.pilot_grid(), atol=1e-5
        ):
            raise InputError("the receiver is for another grid; build it on from_resource_grid(…)")

    def forward(self, y: Tensor, no: Tensor | float) -> tuple[Tensor, Tensor]:
        """`h_hat` and `err_var`: [batch, num_rx, num_rx_ant, num_tx, streams, symbol, used tone]."""
        h_hat, err_var = (
            x[..., self.receiver.detector.used].unflatten(2, self.streams).unflatten(0, y.shape[:2])
            for x in self._receive(y, no)[1:]
        )
        return h_hat, err_var

    def llr(self, y: Tensor, no: Tensor | float) -> Tensor:
        """[batch, num_tx, streams, bit], as Sionna's decoders take them, for one receiver.

        Prefer these to a detector after `forward`: there each symbol has helped its own estimate.
        """
        if y.dim() == 5 and y.shape[1] != 1:
            raise InputError(f"llr serves one receiver, and y has {y.shape[1]}")
        llr = self._receive(y, no).llr.unflatten(1, [-1, *self.receiver.detector.bit_shape])
        return llr.transpose(1, 2).flatten(2).unflatten(1, self.streams)

    def _receive(self, y: Tensor, no: Tensor | float) -> Reception:
        noise = torch.as_tensor(no, dtype=y.real.dtype, device=y.device)
        if y.dim() != 5 or noise.dim() > 3:
            raise InputError(f"y must be [batch, num_rx, num_rx_ant, symbol, fft_size], got {list(y.shape)}")
        noise = noise.reshape(*noise.shape, *[1] * (3 - noise.dim())).mean(dim=2).expand(y.shape[:2])
        # Sionna gives each stream unit power, where ours share it.
        count = self.receiver.grid.num_tx
        return self.receiver(y.flatten(0, 1) / count**0.5, noise.flatten() / count)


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
