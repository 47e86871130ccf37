"""The learner of `auto`."""

import torch
from torch import Tensor, nn

from kalmannet_ofdm.estimation.evidence import Evidence, per_link
from kalmannet_ofdm.estimation.noise import noise_floor, noise_from_cavity
from kalmannet_ofdm.estimation.outliers import power_excess
from kalmannet_ofdm.estimation.protocol import Posterior
from kalmannet_ofdm.networks.layers import network_input
from kalmannet_ofdm.phy.detection.observation import Observation, above_rounding
from kalmannet_ofdm.phy.detection.protocol import Symbols
from kalmannet_ofdm.phy.layout import Layout
from kalmannet_ofdm.receivers.hooks import Assumptions, View, revised
from kalmannet_ofdm.receivers.learners.pilots import PilotFit
from kalmannet_ofdm.receivers.learners.protocol import Learner


class BlindLearner(nn.Module, Learner):
    """Finds the noise of every cell, and the prior: from the pilots by `fit`, and then by `in_turns`."""

    adapts_prior = True

    def __init__(self, layout: Layout, fit: PilotFit | None, in_turns: Learner | None, pilot_passes: int):
        super().__init__()
        self.layout, self.fit, self.in_turns, self.pilot_passes = layout, fit, in_turns, pilot_passes

    def assume(self, seen: Observation) -> Assumptions:
        noise = seen.noise + network_input(power_excess(seen), self.training)
        return Assumptions(None, noise, torch.jit.annotate(list[Tensor], []))

    def from_pilots(
        self,
        seen: Observation,
        assumed: Assumptions,
        view: View,
        evidence: Evidence,
        posterior: Posterior,
        index: int,
    ) -> Assumptions:
        noise = self._noise(seen, view, self.layout.known(seen.pilots), 0.0)
        floor = noise_floor(seen, noise)
        # What the data's power gave away stands until they have been detected.
        noise = torch.maximum(
            noise, floor + network_input(power_excess(seen), self.training) * seen.data[:, 0, 0]
        )
        if self.fit is None:
            return revised(assumed, noise=noise)
        else:
            weight = per_link(assumed.noise / noise)
            d, z = [
                network_input(x * weight, self.training) for x in [evidence.precision, evidence.information]
            ]
            learnt = self.fit(Evidence(d, z))
            cov = self.fit.for_bands(self.fit.covariance(learnt.gains))
            model = self.fit.basis.shared_model(self.fit.for_bands(learnt.reflection), cov, cov)
            factor = learnt.noise_factor.view(seen.y.shape[0], 1, -1).mean(dim=2, keepdim=True)
            noise = above_rounding(noise + floor * (factor - 1))
            log_gains = learnt.gains.mean(dim=1).log().unsqueeze(2).repeat(1, 1, 2)
            powers = cov.diagonal(dim1=1, dim2=2).real.unflatten(1, [learnt.gains.shape[1], -1]).mean(dim=2)
            shares = (powers / powers.mean(dim=1, keepdim=True)).repeat_interleave(self.fit.basis.rank, dim=1)
            return Assumptions(model, noise, [shares.sqrt()], False, None, None, log_gains, None)

    def reassess(self, seen: Observation, view: View, symbols: Symbols) -> Tensor:
        return self._noise(seen, view, symbols, 6.0 / (2.0 ** self.layout.bit_shape[1] - 1))

    def _noise(self, seen: Observation, view: View, symbols: Symbols, distance: float) -> Tensor:
        pilots, gain = self.layout.pilot_cells(), self.layout.error_gain
        noise = noise_from_cavity(
            seen, view.noise, symbols, view.channel, view.variance, pilots, distance, gain
        )
        return above_rounding(network_input(noise, self.training))

    def adapt(
        self,
        seen: Observation,
        assumed: Assumptions,
        symbols: Symbols,
        evidence: Evidence,
        posterior: Posterior,
        turn: int,
    ) -> Assumptions:
        if self.in_turns is None:
            return assumed
        else:
            return self.in_turns.adapt(seen, assumed, symbols, evidence, posterior, turn)
