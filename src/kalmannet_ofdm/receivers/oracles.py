"""References that are shown the truth. They bound what a receiver can reach; they are not receivers."""

from typing import NamedTuple

from torch import Tensor

from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.detector import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.phy.transmitter import Transmitter
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.evidence import em_evidence, trace
from kalmannet_ofdm.receivers.loop import KalmanReceiver


class Truth(NamedTuple):
    """What only an oracle may see."""

    channel: Tensor | None = None  # [frame, rx, tx, symbol, tone]
    bits: Tensor | None = None  # [frame, bit]
    noise_var: Tensor | None = None  # the true noise plus interference, [frame, tone]


class Oracle(Receiver):
    """Called like a receiver, with the further argument `truth=frames.truth`."""

    def forward(
        self,
        y: Tensor,
        noise_var: Tensor | float,
        pilots: Tensor | None = None,
        truth: Truth | None = None,
    ) -> Reception:
        seen = self.detector.observe(y, noise_var, pilots)
        truth = Truth() if truth is None else truth
        if truth.noise_var is not None:
            seen = seen._replace(noise=truth.noise_var.to(seen.noise).unsqueeze(1).clamp(min=1e-5))
        return self.consult(seen, truth)

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        raise NotImplementedError


class PerfectOracle(Oracle):
    """`perfect`: the detector, given the true channel (its mean over the slots of a block)."""

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        if truth.channel is None:
            raise InputError(
                "perfect is an oracle and needs the true channel: pass truth=frames.truth"
            )
        true = truth.channel.to(seen.y)
        channel = true.unflatten(3, (-1, self.grid.num_slots)).mean(dim=4).movedim(3, 1)
        symbols = self.detector(seen, channel, seen.noise, with_llr=True)
        return Reception(self.detector.to_bits(seen, symbols), true, true.real * 0)


class GenieOracle(Oracle):
    """`genie`: `ep`'s detector when every other symbol is known; the floor for this prior."""

    def __init__(self, grid: Grid, prior: Prior):
        super().__init__(grid, prior.basis.dtype)
        self.loop = KalmanReceiver(grid, prior, rule="ep")
        self.transmitter = Transmitter(grid, prior.basis.dtype)
        self.to(prior.basis.device, prior.basis.dtype)

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        if truth.bits is None:
            raise InputError("genie is an oracle and needs the true bits: pass truth=frames.truth")
        loop, estimator = self.loop, self.loop.estimator
        data = self.transmitter(truth.bits) - from_pairs(self.transmitter.pilots)
        known = self.detector.known(self.detector.to_blocks(data) + seen.pilots)
        evidence = em_evidence(
            seen.y, known, seen.noise + trace(known.energy) * estimator.prior.residual
        )
        posterior = estimator(estimator.model(), evidence)
        symbols = loop.detect(seen, loop.view(seen.noise, evidence, posterior), None, True)
        return self.reception(
            self.detector.to_bits(seen, symbols), posterior.channel, estimator.variance(posterior)
        )
