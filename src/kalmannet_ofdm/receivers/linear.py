"""Pilot-only baselines that do not iterate: least squares and the 2-D Wiener filter."""

import numpy as np
import torch
from torch import Tensor

from kalmannet_ofdm._tensors import abs2, from_pairs, hermitian, kron, to_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import Evidence, correlate, trace
from kalmannet_ofdm.estimation.kalman import MAX_STATES, Posterior
from kalmannet_ofdm.kalman import Gaussian, update
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.dynamics import time_covariance
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.loop import Assumptions, KalmanReceiver


def _pilot_blocks(grid: Grid) -> Tensor:
    blocks = grid.pilot_mask().any(dim=1).nonzero()[:, 0]
    if len(blocks) == 0:
        raise InputError("this receiver needs at least one pilot, and the grid has none")
    return blocks


def _neighbours(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices into `known` and linear weights, each [2, wanted]; the ends are held."""
    position = np.interp(wanted, known, np.arange(len(known)))
    below = np.floor(position).astype(int)
    fraction = position - below
    return np.stack([below, np.minimum(below + 1, len(known) - 1)]), np.stack([1 - fraction, fraction])


class LeastSquaresReceiver(Receiver):
    """`ls`: Y/X at the pilots, interpolated linearly over frequency and then over time.

    With no prior it cannot know its interpolation error; `channel_var` is the noise's part alone.
    """

    index: Tensor
    weights: Tensor

    def __init__(self, grid: Grid, dtype: torch.dtype = torch.float32):
        super().__init__(grid, dtype)
        if grid.space_time_code.is_multiplexing:
            raise InputError("ls cannot separate multiplexed antennas on one tone; use lmmse")
        mask, frequencies, blocks = (
            grid.pilot_mask().numpy(),
            grid.frequencies().numpy(),
            _pilot_blocks(grid).numpy(),
        )
        index, weights = [], []
        for block in blocks:
            tones = np.flatnonzero(mask[block])
            near, weight = _neighbours(frequencies[tones], frequencies)
            index.append(block * grid.num_tones + tones[near])
            weights.append(weight)
        near, weight = _neighbours(blocks, np.arange(grid.num_blocks))
        # Four pilots serve each point: [corner, block, tone].
        corners = torch.from_numpy(np.stack(index)[near]).movedim(2, 1).flatten(0, 1)
        shares = torch.from_numpy(np.stack(weights)[near] * weight[:, :, None, None]).movedim(2, 1)
        self.register_buffer("index", corners, persistent=False)
        self.register_buffer("weights", shares.flatten(0, 1), persistent=False)
        self.to(dtype)

    def interpolate(self, seen: Observation) -> tuple[Tensor, Tensor]:
        """The channel [frame, block, rx, tx, tone] and its variance [frame or 1, block, tone]."""
        energy = trace(self.detector.known(seen.pilots).energy)
        inverse = (energy > 0) / energy.clamp(min=1e-12)
        at_pilots = correlate(seen.pilots, seen.y).movedim(1, 3) * inverse[:, None, None]
        channel = (at_pilots.flatten(3)[:, :, :, self.index] * self.weights).sum(dim=3).movedim(3, 1)
        variance = ((seen.noise * inverse).flatten(1)[:, self.index] * self.weights.square()).sum(dim=1)
        return channel, variance

    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        channel, variance = self.interpolate(seen)
        symbols = self.detector(
            seen, channel, seen.noise + variance * self.detector.error_gain, None, False, True
        )
        return [self.reception(self.detector.to_bits(seen, symbols.llr), channel, variance[:, :, None, None])]


class WienerReceiver(KalmanReceiver):
    """`lmmse`: the exact 2-D Wiener filter on the pilots, with the prior's `time_correlation`.

    It is one Kalman update whose state stacks the coefficients of all blocks that have pilots.
    """

    blocks: Tensor
    across: Tensor

    def __init__(self, grid: Grid, prior: Prior):
        super().__init__(grid, prior, iterations=0, rule="em")
        blocks, correlation = _pilot_blocks(grid), prior.parts().get("time_correlation")
        if correlation is None or len(correlation) < grid.num_blocks:
            raise InputError(f"lmmse needs a prior with a time_correlation of {grid.num_blocks} lags")
        if len(blocks) * self.estimator.size > MAX_STATES:
            raise InputError(f"lmmse on this grid needs over {MAX_STATES} states; use kalman")
        time = time_covariance(correlation, grid.num_blocks)
        self.register_buffer("blocks", blocks.to(prior.basis.device), persistent=False)
        self.register_buffer("across", to_pairs(time).to(prior.basis), persistent=False)

    def estimate(self, assumed: Assumptions, evidence: Evidence, covariance: bool) -> Posterior:
        chosen = Evidence(evidence.precision[:, self.blocks], evidence.information[:, self.blocks])
        precision, information = self.estimator.project(chosen)
        own, time = self.estimator.coefficient_cov(), from_pairs(self.across)
        frames, columns = information.shape[0], information.shape[-1]
        joint = (
            torch.diag_embed(precision.permute(0, 2, 3, 1)).permute(0, 3, 1, 4, 2).flatten(1, 2).flatten(2)
        )
        information = information.flatten(1, 2)
        if joint.shape[0] == 1:
            information = information.transpose(0, 1).flatten(1).unsqueeze(0)
        cross = kron(time[:, self.blocks], own).unflatten(0, [time.shape[0], -1])
        start = Gaussian(
            torch.zeros_like(information[:1, :, :1]), cross[self.blocks].flatten(0, 1).unsqueeze(0)
        )
        step = update(start, joint, information)
        mean = cross @ step.score.unsqueeze(1)
        if joint.shape[0] == 1:
            mean = mean[0].unflatten(-1, [frames, columns]).movedim(2, 0)
        total = abs2(time.diagonal()).sqrt()[:, None, None] * own
        return self.estimator.expand(mean, hermitian(total - cross @ step.score_cov.unsqueeze(1) @ cross.mH))
