"""A frame of any scale, brought to unit channel power and to the same noise on all antennas."""

from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import abs2
from kalmannet_ofdm.estimation.antennas import noisier_antennas, pilot_errors
from kalmannet_ofdm.estimation.evidence import leave_one_out, per_link, pilot_evidence
from kalmannet_ofdm.estimation.noise import channel_power, noise_of_empty_tones
from kalmannet_ofdm.estimation.outliers import power_excess, received_power
from kalmannet_ofdm.phy.detection.observation import (
    Observation,
    above_rounding,
    antenna_scales,
    check_samples,
    noise_levels,
    with_noise,
    with_samples,
)
from kalmannet_ofdm.phy.layout import Layout


class FrameLevels(nn.Module):
    """`Receiver.prepare` for a receiver that is told neither the gain nor, perhaps, the noise.

    `scout` is a `KalmanEstimator`, or None where the prior ties the antennas' scales together.
    """

    def __init__(self, layout: Layout, scout: Any, has_null_tones: bool):
        super().__init__()
        self.layout, self.scout, self.has_null_tones = layout, scout, has_null_tones

    def forward(
        self, y: Tensor, noise_var: Tensor | float | None, pilots: Tensor | None
    ) -> tuple[Observation, Tensor | None]:
        check_samples(y, self.layout.shape)
        # In two steps, since the square of a sample may be out of range.
        scale = (
            torch.view_as_real(y.detach().resolve_conj()).abs().amax(dim=[1, 2, 3, 4])[:, None, None, None]
        )
        scale = torch.where(scale > 0, scale, torch.ones_like(scale))
        hint = torch.zeros_like(scale)
        if noise_var is not None:
            hint = noise_levels(noise_var, y)
            if hint.shape[1] > 1 and self.scout is not None:
                scale = scale * antenna_scales(hint)
            hint = hint / scale / scale
        seen = self.layout.arrange(y / scale, hint, pilots)
        if self.scout is not None and y.shape[1] > 1:
            louder = self._antenna_scales(with_samples(seen, seen.y.detach()))
            seen, scale = with_samples(seen, seen.y / louder.unsqueeze(1)), scale * louder

        noise = hint.amax(dim=1).unflatten(1, [-1, min(hint.shape[2], self.layout.num_slots)]).amax(dim=2)
        noise = noise.to(seen.noise.dtype)
        if noise_var is None and self.has_null_tones:
            noise = noise_of_empty_tones(seen, self.layout.used)
        power = channel_power(seen, _undisturbed(seen), noise)
        # A hint of nothing, as from guards that a filter has emptied, is no hint.
        noise = noise / power
        noise = torch.where(noise.mean(dim=[1, 2], keepdim=True) > 1e-7, noise.clamp(max=1e6), 0.02)
        gain = power.sqrt().unsqueeze(3)
        return Observation(
            seen.y / gain.unsqueeze(4), above_rounding(noise), seen.pilots, seen.data
        ), scale * gain

    def _antenna_scales(self, seen: Observation) -> Tensor:
        """`noisier_antennas`, by the scout's leave-one-out estimate at equal power on all antennas."""
        if self.scout is None:
            return torch.ones_like(seen.y.real[:, 0, :, :1, :1])
        else:
            cells = _undisturbed(seen)
            powers = (abs2(seen.y) * per_link(cells)).sum(dim=[1, 3, 4]) / (
                cells.sum(dim=[1, 2]).unsqueeze(1) + 1e-6
            )
            is_live = powers > 1e-12 * powers.amax(dim=1, keepdim=True)
            powers = torch.where(is_live, powers, 1.0)
            even = with_samples(seen, seen.y * powers.rsqrt()[:, None, :, None, None])
            even = with_noise(even, 1e-3 + power_excess(even))
            known = self.layout.known(seen.pilots)
            evidence = pilot_evidence(even, known, self.scout.residual(), self.scout.basis.streams > 1)
            posterior = self.scout(None, evidence, True, False, False)
            channel, variance = leave_one_out(posterior.channel, posterior.cov, evidence)
            errors = pilot_errors(even, channel, variance, self.layout.pilot_cells())
            return noisier_antennas(errors, powers, is_live)[:, :, None, None]


def _undisturbed(seen: Observation) -> Tensor:
    """1 on the cells [frame, block, tone] that have come, and that nothing far stronger has hit."""
    fixed = with_samples(seen, seen.y.detach())
    power, sent = received_power(fixed)
    return ((sent > 0) & (power > 0) & (power_excess(fixed) == 0)).to(power.dtype)
