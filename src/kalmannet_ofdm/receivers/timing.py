"""Finding a frame's timing before receiving it, where that may lie outside the prior."""

import math
from typing import Any

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import from_pairs, to_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import misfit
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.loop import KalmanReceiver
from kalmannet_ofdm.receivers.oracles import Oracle, Truth

MAX_CANDIDATES = 65


class TimingSearch(Receiver):
    """Runs `receiver` on y·exp(+j2π·f·τ), for each frame's likeliest delay τ within ±`reach_s`.

    Sparse pilots cannot tell a delay from its aliases, but the data can: under the wrong one it
    misses the constellation. Each candidate gets a pilot-only estimate, and is scored by how well
    its leave-one-out channel explains all tones. The returned channel includes the delay.
    An alias that turns every tone by a multiple of 90° looks the same, and cannot be told apart.
    """

    ramps: Tensor
    handicap: Tensor

    def __init__(self, receiver: Receiver, prior: Prior, reach_s: float):
        grid = receiver.grid
        super().__init__(grid, prior.basis.dtype)
        frequencies = grid.frequencies()[grid.used_mask()]
        bandwidth = float(frequencies[-1] - frequencies[0]) + grid.subcarrier_spacing_hz
        # The prior spans about `rank` delays 1/bandwidth apart, so it absorbs what these steps leave.
        step = max(1.0, prior.rank / 6) / bandwidth
        if not 0 < reach_s <= MAX_CANDIDATES // 2 * step:
            limit = MAX_CANDIDATES // 2 * step
            raise InputError(f"timing_search_s must be 0 to {limit:.3g} on this grid, got {reach_s:.3g}")
        count = math.ceil(reach_s / step)
        delays = torch.arange(-count, count + 1, dtype=torch.float64) * reach_s / count
        self.receiver = receiver
        self.scout = KalmanReceiver(grid, prior, iterations=0)
        self.register_buffer("ramps", to_pairs(grid.delay_response(delays).T), persistent=False)
        # In nats. At a low SNR the scores are mostly noise, and a frame is better left alone.
        self.register_buffer("handicap", 20.0 * (delays != 0), persistent=False)
        self.to(prior.basis.device, prior.basis.dtype)

    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        ramp = self.find(seen)
        return [_delayed(stage, ramp) for stage in self.receiver.receive(_advanced(seen, ramp), every_stage)]

    def find(self, seen: Observation) -> Tensor:
        """exp(−j2π·f·τ) of each frame's best candidate, [frame, 1, 1, 1, tone]."""
        ramps = from_pairs(self.ramps)[:, None, None, None]
        fixed = Observation(seen.y.detach(), seen.noise.detach(), seen.pilots, seen.data)
        costs = torch.stack([self._cost(_advanced(fixed, ramp)) for ramp in ramps.unbind(0)], dim=1)
        return ramps.index_select(0, (costs + self.handicap).argmin(dim=1))

    def _cost(self, seen: Observation) -> Tensor:
        """−ln p(y) for the nearest symbols, [frame], up to a term that all candidates share."""
        scout = self.scout
        evidence = scout.pilot_evidence(seen)
        view = scout.view(seen.noise, evidence, scout.estimate(scout.assume(seen), evidence, True))
        noise = view.noise + (view.variance + scout.estimator.prior.residual) * self.detector.error_gain
        nearest = self.detector(seen, view.channel, noise, None, True, False).mean
        error = (misfit(seen.y, nearest, view.channel) / noise * self.detector.used).sum(dim=[1, 2])
        count = self.detector.used.sum() * seen.y.shape[1]
        # The noise may be above its reported level, which must not sharpen the scores.
        excess = (error / count).clamp(min=1.0)
        return (error / excess + count * excess.log()) * (seen.y.shape[2] * seen.y.shape[3])


def _advanced(seen: Observation, ramp: Tensor) -> Observation:
    return Observation(seen.y * ramp.conj(), seen.noise, seen.pilots, seen.data)


def _delayed(found: Reception, ramp: Tensor) -> Reception:
    return Reception(found.llr, found.channel * ramp, found.channel_var)


class _TimedOracle(Oracle):
    """Gives an oracle the same search."""

    def __init__(self, search: TimingSearch):
        super().__init__(search.grid, search.ramps.dtype)
        self.search = search
        self.to(search.ramps.device, search.ramps.dtype)

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        ramp = self.search.find(seen)
        oracle: Any = self.search.receiver
        return _delayed(oracle.consult(_advanced(seen, ramp), Truth(bits=truth.bits)), ramp)


def with_timing_search(receiver: Receiver, prior: Prior, reach_s: float) -> Receiver:
    """A `TimingSearch`, which stays an oracle if `receiver` is one."""
    search = TimingSearch(receiver, prior, reach_s)
    return _TimedOracle(search) if isinstance(receiver, Oracle) else search
