"""`ep-adaptive`: the analytic rival of the learned receivers."""

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import abs2, as_complex, from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import Evidence, diagonal, expected_misfit
from kalmannet_ofdm.estimation.kalman import Posterior
from kalmannet_ofdm.phy.detection.equalisers import Symbols
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.dynamics import lag_weights
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.loop import Assumptions, KalmanReceiver


def require_shared_dynamics(prior: Prior, receiver: str) -> None:
    correlated = prior.rx_correlation is not None or prior.tx_correlation is not None
    if correlated or len(prior.reflection) > 1:
        raise InputError(f"{receiver} needs a prior with uncorrelated antennas and one α for all taps")


class AdaptiveReceiver(KalmanReceiver):
    """`ep` that re-estimates each frame's dynamics, coefficient powers and noise by EM.

    The model carries one more lag than the prior's order, so that the smoothed states hold every
    moment that the AR fit needs.
    """

    def __init__(self, grid: Grid, prior: Prior, iterations: int = 4):
        require_shared_dynamics(prior, "ep-adaptive")
        super().__init__(grid, prior, iterations=iterations)

    def assume(self, seen: Observation) -> Assumptions:
        cov = self.estimator.coefficient_cov().unsqueeze(0)
        return self._assumptions(from_pairs(self.estimator.prior.reflection), cov, seen.noise)

    def _assumptions(self, reflection: Tensor, cov: Tensor, noise: Tensor) -> Assumptions:
        model = self.estimator.shared_model(torch.nn.functional.pad(reflection, [0, 1]), cov, cov)
        return Assumptions(model, noise, torch.jit.annotate(list[Tensor], []))

    def estimate(self, assumed: Assumptions, evidence: Evidence, covariance: bool) -> Posterior:
        return self.estimator(assumed.model, evidence, True, True, assumed.in_double)

    def adapt(
        self,
        seen: Observation,
        assumed: Assumptions,
        symbols: Symbols,
        evidence: Evidence,
        posterior: Posterior,
        turn: int,
    ) -> Assumptions:
        cov, rank = posterior.state_cov, self.estimator.prior.rank
        assert cov is not None
        mean = posterior.state_mean.unflatten(2, [-1, self.estimator.size])
        blocks = (
            cov.mean(dim=1).unflatten(2, [-1, self.estimator.size]).unflatten(1, [-1, self.estimator.size])
        )
        # E[s·sᴴ] over lags, for each basis column: [frame, lag, lag, rank].
        moments = (mean.unsqueeze(3) * mean.conj().unsqueeze(2)).mean(dim=[1, 5]) + blocks.diagonal(
            dim1=2, dim2=4
        )
        moments = moments.unflatten(3, [-1, rank]).mean(dim=3)
        powers = moments[:, 0, 0].real.clamp(min=1e-6).repeat(1, self.estimator.group)
        pooled = (moments * self.estimator.column_powers()).sum(dim=-1)
        reflection = _burg(pooled, self.model_of(assumed).transition)
        noise = assumed.noise if turn == 0 else self._noise(seen, symbols, posterior)
        return self._assumptions(reflection, as_complex(torch.diag_embed(powers)), noise)

    def _noise(self, seen: Observation, symbols: Symbols, posterior: Posterior) -> Tensor:
        """The re-estimated noise, at most 20 dB below the reported level."""
        variance = diagonal(posterior.cov).mean(dim=2)
        level = expected_misfit(seen.y, symbols, posterior.channel, variance, self.detector.error_gain)
        return torch.maximum(level - self.estimator.prior.residual.mean(), 0.01 * seen.noise).clamp(min=1e-5)


def _burg(moments: Tensor, transition: Tensor) -> Tensor:
    """Burg's reflection coefficients [frame, p − 1] from the states' `moments` [frame, p, p].

    A prediction error is a weight vector on the states, so its power is a quadratic form.
    """
    forward = lag_weights(transition, transition.shape[-1]).expand_as(moments)
    backward = forward
    found: list[Tensor] = []
    for _ in range(transition.shape[-1] - 1):
        forward, backward = forward[..., :-1], backward[..., 1:]
        f, b = forward[..., :1], backward[..., :1]
        k = 2 * (f.mH @ moments @ b) / (f.mH @ moments @ f + b.mH @ moments @ b).real.clamp(min=1e-20)
        k = k * (abs2(k) * 1.000002).clamp(min=1.0).rsqrt()
        forward, backward = forward - k.conj() * backward, backward - k * forward
        found.append(k[:, 0])
    return torch.cat(found, dim=1)
