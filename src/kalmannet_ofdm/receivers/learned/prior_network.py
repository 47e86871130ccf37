"""The prior network: each frame's own delay profile and dynamics, from its evidence."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from kalmannet_ofdm._tensors import abs2, as_complex, from_pairs, phasor, to_pairs
from kalmannet_ofdm.estimation.kalman import KalmanEstimator
from kalmannet_ofdm.kalman import Gaussian, update
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.dynamics import lag_weights, lattice
from kalmannet_ofdm.receivers.learned.atoms import band_atoms, lag_products, time_modes
from kalmannet_ofdm.receivers.learned.layers import Mixer, Network, log_feature, zero_linear

MAX_ORDER = 4


class PriorNetwork(Network):
    """For each atom, steps on its two log gains; for the frame, corrections to its dynamics."""

    def __init__(self, width: int = 32):
        super().__init__()
        self.embed = nn.Linear(11, width)
        self.facts = nn.Sequential(nn.Linear(19 + MAX_ORDER, 2 * width), nn.SiLU())
        self.spread = nn.Linear(2 * width, width)
        self.body = nn.Sequential(Mixer(width, 1), Mixer(width, 2), Mixer(width, 4))
        self.gains = zero_linear(width, 2)
        self.dynamics = nn.Sequential(
            nn.Linear(3 * width, 2 * width), nn.SiLU(), zero_linear(2 * width, MAX_ORDER + 3)
        )

    def compute(self, local: Tensor, overall: Tensor) -> tuple[Tensor, Tensor]:
        facts = self.facts(overall)
        hidden = self.body(silu(self.embed(local) + self.spread(facts).unsqueeze(1)))
        whole = self.dynamics(torch.cat([facts, hidden.mean(dim=1)], dim=1))
        # Two gates, so that a frame which agrees with its prior can keep it exactly.
        gates = 2 * (4 * whole[:, -2:]).sigmoid()
        return self.gains(hidden) * gates[:, None, :1], whole[:, :-2] * gates[:, 1:]


class FrameStatistics(nn.Module):
    """Turns evidence into the prior network's features, and its outputs into a prior.

    The features are those of sparse Bayesian learning: for each delay atom and each polynomial
    over time, the energy that the evidence shows against what the current gains expect.
    """

    atoms: Tensor
    modes: Tensor
    fixed: Tensor
    pooling: Tensor
    lag_products: Tensor

    def __init__(self, grid: Grid, estimator: KalmanEstimator, order: int, *, pool_bands: bool = False):
        super().__init__()
        (atoms, power, is_delay), modes = band_atoms(grid, estimator), time_modes(grid.num_blocks)
        self.order, self.max_order, self.num_atoms = order, MAX_ORDER, atoms.shape[2]
        self.window = grid.num_blocks / modes.shape[1]
        # The stretches of a wide grid share one delay profile, and so their statistics.
        self.pooled = estimator.bands.count if pool_bands and estimator.repeats_prior else 1
        # Degrees 0 to 3 are kept apart; the higher ones mostly show the noise.
        pooling = torch.block_diag(torch.eye(4), torch.full((len(modes) - 4, 1), 1 / (len(modes) - 4)))
        self.register_buffer("atoms", to_pairs(atoms), persistent=False)
        self.register_buffer("modes", modes.flatten(0, 1), persistent=False)
        self.register_buffer("fixed", torch.stack([log_feature(power) + 1, is_delay], 2), persistent=False)
        self.register_buffer("pooling", pooling, persistent=False)
        self.register_buffer("lag_products", lag_products(modes) @ pooling.double(), persistent=False)

    def covariance(self, log_gains: Tensor) -> Tensor:
        """W·diag(g)·Wᴴ, [frame, rank, rank], for `log_gains` [frame, atom]."""
        atoms = self._of_rows(from_pairs(self.atoms), log_gains.shape[0])
        return (atoms * log_gains.exp().unsqueeze(1)) @ atoms.mH

    def _of_rows(self, x: Tensor, rows: int) -> Tensor:
        return x[0] if x.shape[0] == 1 else x.repeat(rows // x.shape[0], 1, 1)

    def over_bands(self, x: Tensor) -> Tensor:
        """The mean of [row, ...] over the bands that are pooled."""
        return x if self.pooled == 1 else x.unflatten(0, [-1, self.pooled]).mean(dim=1)

    def for_bands(self, x: Tensor) -> Tensor:
        """The same value for each of those bands."""
        return x if self.pooled == 1 else x.repeat_interleave(self.pooled, dim=0)

    def rotation(self, channel: Tensor) -> Tensor:
        """The mean phase advance from block to block, [frame], of [frame, block, rx, tx, tone]."""
        return (
            self.over_bands((channel[:, 1:] * channel[:, :-1].conj()).sum(dim=[1, 2, 3, 4])) + 1e-6
        ).angle()

    def by_mode(self, information: Tensor, rotation: Tensor) -> Tensor:
        """η [frame, block, link, rank], turned back by `rotation`, as [frame, rank, mode·column]."""
        time = torch.arange(information.shape[1], device=rotation.device, dtype=rotation.dtype)
        modes = self.modes * phasor(-rotation[:, None, None] * time) * math.sqrt(self.window)
        return (modes @ information.flatten(2)).unflatten(2, [-1, information.shape[3]]).flatten(1, 2).mT

    def mode_powers(self, reflection: Tensor) -> Tensor:
        """The power of each higher mode over that of the first, [4], under the prior's dynamics."""
        centred = reflection * phasor(-(reflection[:, :1] + 1e-9).angle() * self._orders(reflection))
        correlation = lag_weights(lattice(centred)[0], self.lag_products.shape[0])[0, 0].real
        powers = (correlation @ self.lag_products).clamp(min=1e-7)
        return powers[1:] / powers[0]

    def features(
        self,
        precision: Tensor,
        information: Tensor,
        log_gains: Tensor,
        reflection: Tensor,
        mode_powers: Tensor,
        turn: int,
    ) -> tuple[Tensor, Tensor]:
        """[frame, atom, 11] and [frame, 23], from one block's mean J and the output of `by_mode`."""
        atoms = self._of_rows(from_pairs(self.atoms), log_gains.shape[0])
        cov = self.for_bands(self.covariance(log_gains[..., 0]))
        precision = precision * self.window
        step = update(Gaussian(torch.zeros_like(cov[..., :1]), cov), precision, information)
        expected = (atoms.conj() * (self.over_bands(step.score_cov) @ atoms)).real.sum(dim=1).clamp(min=1e-9)
        from_noise = (atoms.conj() * (self.over_bands(step.score_cov @ step.shrink.mH) @ atoms)).real.sum(
            dim=1
        )
        shown = self._pool(abs2(atoms.mH @ step.score))
        share = expected * log_gains[..., 0].exp()
        ratios = torch.cat([shown, from_noise.unsqueeze(2)], dim=2) / expected.unsqueeze(2)
        local = [
            2 * log_feature(ratios + 1e-4),
            log_feature(share).unsqueeze(2) + 1,
            0.25 * log_gains,
            self._of_rows(self.fixed, shown.shape[0]).expand(shown.shape[0], -1, -1),
        ]

        freedom = self.over_bands((step.cov * precision.mT).real.sum(dim=[1, 2])).clamp(min=1e-6).unsqueeze(1)
        over_noise = self._pool((information.conj() * step.mean).real.sum(dim=1)) / freedom
        over_prior = self._pool((step.score.conj() * step.mean).real.sum(dim=1)) / freedom
        # 1 where the frame changes as fast as the prior says.
        surprise = over_noise[:, 1:] / (1 + mode_powers * over_noise[:, :1])
        columns = min(
            self.pooled * information.shape[2] / self.pooling.shape[0], 16.0 if self.pooled > 1 else 1e9
        )
        facts = [float(turn == 0), 1.0 / (1 + turn), math.log(self.window / 12)]
        overall = [
            2 * log_feature(over_noise + 1e-2),
            log_feature(over_prior + 1e-6),
            4 * log_feature(freedom),
        ]
        overall += [torch.full_like(freedom, x) for x in facts]
        overall.append(0.3 * self._logits(reflection, self.max_order).expand(freedom.shape[0], -1))
        overall += [4 * log_feature(surprise + 1e-2), torch.full_like(freedom, math.log(columns / 2))]
        return torch.cat(local, dim=2), torch.cat(overall, dim=1)

    def _pool(self, energy: Tensor) -> Tensor:
        return self.over_bands(energy).unflatten(-1, [self.pooling.shape[0], -1]).mean(dim=-1) @ self.pooling

    def _orders(self, like: Tensor) -> Tensor:
        return torch.arange(1, like.shape[1] + 1, device=like.device, dtype=self.pooling.dtype)

    def _logits(self, reflection: Tensor, order: int) -> Tensor:
        size = (abs2(reflection) + 1e-24).sqrt().clamp(max=1 - 1e-7)
        return nn.functional.pad(size.atanh(), [0, order - reflection.shape[1]])

    def reflection(self, base: Tensor, correction: Tensor, rotation: Tensor) -> Tensor:
        """The frame's reflection coefficients [frame, order]: `base` sharpened and turned.

        Moving a Doppler spectrum by ω multiplies the m-th coefficient by exp(j·m·ω).
        """
        logits = self._logits(base, self.order)
        size = torch.minimum(logits + 2 * correction[:, : self.order], logits.clamp(min=6.0)).tanh()
        index = self._orders(logits)
        # A low-pass spectrum has alternating signs, so new orders start with those.
        usual = as_complex(1 - 2 * ((index - 1) % 2))
        phase = (nn.functional.pad(base, [0, self.order - base.shape[1]]) + 1e-9 * usual).angle()
        turn = 2 * correction[:, -1:] * (rotation.unsqueeze(1) - phase[:, :1].sin())
        return size * phasor(phase + index * turn)
