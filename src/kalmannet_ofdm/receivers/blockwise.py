"""EM baselines whose channel estimate rests on one block at a time."""

import torch
from torch import Tensor

from kalmannet_ofdm._tensors import identity
from kalmannet_ofdm.estimation.evidence import Evidence, trace
from kalmannet_ofdm.estimation.kalman import Posterior
from kalmannet_ofdm.kalman import Gaussian, update
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.loop import Assumptions, KalmanReceiver


class EmLeastSquaresReceiver(KalmanReceiver):
    """`em-ls`: â = (J + 1e-6·I/σ²)⁻¹·η on each block alone, using only the prior's basis.

    A block is fitted with no more leading basis columns than it has tones with evidence.
    """

    def __init__(self, grid: Grid, prior: Prior, iterations: int = 4, symbols: str = "soft"):
        super().__init__(grid, prior, iterations=iterations, symbols=symbols, rule="em")

    def estimate(self, assumed: Assumptions, evidence: Evidence, covariance: bool) -> Posterior:
        precision, information = self.estimator.project(evidence)
        count = (trace(evidence.precision) > 0).sum(dim=-1, keepdim=True) // evidence.precision.shape[2]
        column = torch.arange(self.estimator.size, device=count.device) % self.estimator.prior.rank
        width = 1e6 * assumed.noise * (column < count)
        flat = Gaussian(
            torch.zeros_like(information), identity(self.estimator.size, precision) * width.unsqueeze(-1)
        )
        step = update(flat, precision, information)
        return self.estimator.expand(step.mean, step.cov)


class EmMmseReceiver(KalmanReceiver):
    """`em-mmse`, after Lu, Wang and Li, and Cozzo and Hughes.

    A block is first detected with the last block's estimate, predicted by the prior's lag-1
    correlation α. Hard decisions then alternate with an MMSE estimate from that block alone.
    """

    def __init__(self, grid: Grid, prior: Prior, iterations: int = 4, symbols: str = "hard"):
        prior = prior.replace(reflection=prior.parts()["reflection"][:, :1])
        super().__init__(grid, prior, iterations=iterations, symbols=symbols, rule="em", schedule="forward")

    def filter_block(self, seen: Observation, predicted: Gaussian, turns: int) -> tuple[Evidence, Posterior]:
        evidence = self.pilot_evidence(seen)
        posterior = self.condition(predicted, evidence)
        cov: Tensor = self.estimator.coefficient_cov().unsqueeze(0)
        memoryless = Gaussian(torch.zeros_like(cov[..., :1]), cov)
        for _ in range(turns):
            view = self.view(seen.noise, evidence, posterior)
            evidence = self.gather(seen, view, self.detect(seen, view, None, False))
            posterior = self.condition(memoryless, evidence)
        return evidence, posterior
