"""References that are shown the truth, and so bound what a receiver can reach."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import em_evidence, trace
from kalmannet_ofdm.estimation.kalman import Plan
from kalmannet_ofdm.estimation.timing import advanced, delayed
from kalmannet_ofdm.phy.detection.observation import Observation, select_block
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.ici import Varying
from kalmannet_ofdm.phy.transmitter import Transmitter
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception, rescaled
from kalmannet_ofdm.receivers.imm import ImmReceiver, Track
from kalmannet_ofdm.receivers.loop import KalmanReceiver


class Truth(NamedTuple):
    """What only an oracle may see."""

    channel: Tensor | None = None  # [frame, rx, tx, symbol, tone]
    bits: Tensor | None = None  # [frame, bit]
    noise_var: Tensor | None = None  # the true noise plus interference, [frame, tone]
    taps: Varying | None = None  # the channel sample by sample, where it varies within a symbol


class Oracle(Receiver):
    """Called like a receiver, with the further argument `truth=frames.truth`."""

    def forward(
        self, y: Tensor, noise_var: Tensor | float, pilots: Tensor | None = None, truth: Truth | None = None
    ) -> Reception:
        seen, scale = self.prepare(y, noise_var, pilots)
        truth = Truth() if truth is None else truth
        if truth.noise_var is not None:
            seen = seen._replace(noise=truth.noise_var.to(seen.noise).unsqueeze(1).clamp(min=1e-5))
        if scale is not None and truth.channel is not None:
            truth = truth._replace(channel=truth.channel / scale.unsqueeze(2), taps=None)
        return rescaled(self.consult(seen, truth), scale)

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        raise NotImplementedError


class PerfectOracle(Oracle):
    """`perfect`: the detector, given the true channel (its mean over the slots of a block).

    Where one antenna's channel varies within a symbol, it is the MMSE equaliser with the true taps.
    """

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        if truth.channel is None:
            raise InputError("perfect is an oracle and needs the true channel: pass truth=frames.truth")
        true = truth.channel.to(seen.y)
        if truth.taps is not None and self.grid.num_tx == 1 and not self.detector.is_mixed:
            return Reception(self._equalised(seen, truth.taps), true, true.real * 0)
        channel = true.unflatten(3, (-1, self.grid.num_slots)).mean(dim=4).movedim(3, 1)
        symbols = self.detector(seen, channel, seen.noise, with_llr=True)
        return Reception(self.detector.to_bits(seen, symbols.llr), true, true.real * 0)

    def _equalised(self, seen: Observation, taps: Varying) -> Tensor:
        gains, response = taps.gains.to(seen.y)[:, :, 0], taps.response.to(seen.y)
        noise = seen.noise.mean(dim=(1, 2)).expand(len(gains))
        symbols = [
            self.detector.detect_varying(select_block(seen, t), gains[:, :, :, t], response, noise, True)
            for t in range(self.grid.num_ofdm_symbols)
        ]
        return self.detector.to_bits(seen, torch.cat([s.llr for s in symbols if s.llr is not None], dim=3))


class _KnowsSymbols(Oracle):
    def __init__(self, grid: Grid, prior: Prior):
        super().__init__(grid, prior.basis.dtype)
        self.transmitter = Transmitter(grid, prior.basis.dtype)
        self.to(prior.basis.device)

    def sent(self, seen: Observation, truth: Truth) -> Tensor:
        """[frame, block, slot, tx, tone]."""
        if truth.bits is None:
            raise InputError("genie is an oracle and needs the true bits: pass truth=frames.truth")
        data = self.transmitter(truth.bits) - from_pairs(self.transmitter.pilots)
        return self.detector.to_blocks(data) + seen.pilots


class ImmGenieOracle(_KnowsSymbols):
    """`genie` with `modes`: `imm` with the true symbols in place of its decisions."""

    def __init__(self, grid: Grid, prior: Prior, **options: Any):
        super().__init__(grid, prior)
        self.imm = ImmReceiver(grid, prior, **options)

    def track(self, y: Tensor, noise_var: Tensor | float, truth: Truth) -> Track:
        seen = self.detector.observe(y, noise_var, None)
        return self.imm.follow(seen, self.sent(seen, truth)[:, :, 0, 0], True)

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        return Reception(*self.imm.follow(seen, self.sent(seen, truth)[:, :, 0, 0], False)[:3])


class GenieOracle(_KnowsSymbols):
    """`genie`: `ep`'s detector when every other symbol is known; the floor for this prior."""

    def __init__(self, grid: Grid, prior: Prior, plan: Plan | None = None):
        super().__init__(grid, prior)
        self.loop = KalmanReceiver(grid, prior, plan=plan, rule="ep")
        self.scales_antennas = self.loop.scales_antennas

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        loop, estimator = self.loop, self.loop.estimator
        ramp = estimator.align(seen)
        seen, known = advanced(seen, ramp), self.detector.known(self.sent(seen, truth))
        evidence = em_evidence(seen.y, known, seen.noise + trace(known.energy) * estimator.residual())
        posterior = estimator(None, evidence)
        symbols = loop.detect(seen, loop.view(seen.noise, evidence, posterior), None, with_llr=True)
        llr = self.detector.to_bits(seen, symbols.llr)
        return self.reception(llr, delayed(posterior.channel, ramp), estimator.variance(posterior))
