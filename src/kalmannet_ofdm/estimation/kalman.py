"""The bridge between tones and the Kalman core: evidence in, a channel posterior out."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._tensors import (
    abs2,
    from_pairs,
    has_values,
    identity,
    is_double,
    kron,
    to_double,
    to_pairs,
    to_single,
)
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import Evidence, diagonal, times
from kalmannet_ofdm.kalman import StateSpace, kalman_smoother
from kalmannet_ofdm.kalman.first_order import is_well_scaled, smooth_first_order
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.dynamics import column_dynamics, lattice
from kalmannet_ofdm.priors.prior import Prior

MAX_STATES = 2048


class Posterior(NamedTuple):
    """The channel on the tones, and the states that it came from. A covariance may be left out."""

    channel: Tensor  # [frame, block, rx, tx, tone]
    cov: Tensor  # [frame or 1, block, g, g, tone] over jointly estimated links; real if g = 1
    state_mean: Tensor  # [frame, block, state, column]
    state_cov: Tensor | None  # [frame or 1, block, state, state]


class ChannelEstimator(nn.Module):
    """Maps a grid's links onto a state space whose states run over (lag, link, basis column).

    Links that nothing couples share a covariance and become columns of one right-hand side.
    Spatial multiplexing or transmit correlation joins the links of a receive antenna into one
    state, and receive correlation joins them all.
    """

    def __init__(self, grid: Grid, prior: Prior):
        super().__init__()
        prior.check(grid)
        self.prior = prior
        self.num_rx, self.num_tx = grid.num_rx, grid.num_tx
        self.group = 1
        if prior.rx_correlation is not None:
            self.group = grid.num_rx * grid.num_tx
        elif prior.tx_correlation is not None or grid.space_time_code.is_multiplexing:
            self.group = grid.num_tx
        self.size = self.group * prior.rank
        alpha, is_white = from_pairs(prior.reflection), prior.rx_correlation is prior.tx_correlation is None
        self.first_order = is_white and alpha.numel() == 1 and not alpha.is_meta and is_well_scaled(alpha)
        if self.size * prior.order > MAX_STATES:
            raise InputError(
                f"the prior needs {self.size * prior.order} Kalman states, and the limit is "
                f"{MAX_STATES}; lower its rank"
            )

    def coefficient_cov(self) -> Tensor:
        """The prior covariance of one block's coefficients, [size, size]."""
        basis = from_pairs(self.prior.basis)
        links = identity(self.num_tx if self.group > 1 else 1, basis).unsqueeze(0)
        if self.prior.tx_correlation is not None:
            links = from_pairs(self.prior.tx_correlation).mT
        if self.prior.rx_correlation is not None:
            links = kron(from_pairs(self.prior.rx_correlation), links)
        by_column = torch.diag_embed(links.expand(self.prior.rank, -1, -1).permute(1, 2, 0))
        return by_column.transpose(1, 2).reshape(self.size, self.size)

    def model(self) -> StateSpace:
        """The prior as a state space."""
        reflection, cov = from_pairs(self.prior.reflection), self.coefficient_cov().unsqueeze(0)
        if reflection.shape[0] == 1:
            return self.shared_model(reflection, cov, cov)
        reflection, order = reflection.repeat(self.group, 1), self.prior.order
        transition = column_dynamics(reflection, self.size)[0].unsqueeze(0)
        drive = lattice(reflection)[1].squeeze(-1).T.reshape(-1, 1)
        process_cov = drive * drive.mH * cov.repeat(1, order, order)
        return StateSpace(
            transition, process_cov, torch.zeros_like(drive).unsqueeze(0), kron(identity(order, cov), cov)
        )

    def shared_model(self, reflection: Tensor, level_cov: Tensor, change_cov: Tensor) -> StateSpace:
        """The state space in which all coefficients follow `reflection` [frame or 1, order].

        The coefficients start with covariance `level_cov` [frame or 1, size, size], and
        `change_cov` scales all that moves them. Equal covariances give a stationary process.
        """
        transition, gain = lattice(reflection)
        eye = identity(reflection.shape[-1], reflection)
        first = eye[:, :1] * eye[:1]
        initial_cov = kron(first, level_cov) + kron(eye - first, change_cov)
        mean = torch.zeros_like(initial_cov[:1, :, :1])
        return StateSpace(transition, kron(gain * gain.mH, change_cov), mean, initial_cov)

    def _basis(self, like: Tensor) -> Tensor:
        return from_pairs(self.prior.basis.double() if is_double(like) else self.prior.basis)

    def _products(self, like: Tensor) -> Tensor:
        """B[k, p]*·B[k, q] as [tone, rank²], which turns J and the variances into one product each."""
        basis = self._basis(like)
        return (basis.conj().unsqueeze(2) * basis.unsqueeze(1)).flatten(1)

    def project_precision(self, precision: Tensor) -> Tensor:
        """J = Bᴴ·diag(d)·B for real d [..., tone]: [..., rank, rank]."""
        pairs = precision @ to_pairs(self._products(precision)).flatten(1)
        return from_pairs(pairs.unflatten(-1, [self.prior.rank, self.prior.rank, 2]))

    def project(self, evidence: Evidence) -> tuple[Tensor, Tensor]:
        """J [frame or 1, block, size, size] and η = Bᴴ·z [frame, block, size, column]."""
        d, z = evidence
        if self.prior.mean is not None:
            z = z - times(d, from_pairs(self.prior.mean).expand_as(z))
        if d.shape[2] == 1:
            precision = self.project_precision(d[:, :, 0, 0])
        else:
            blocks = (d @ self._products(d)).unflatten(-1, [self.prior.rank, -1])
            precision = blocks.transpose(3, 4).flatten(2, 3).flatten(3)
        if precision.shape[-1] < self.size:
            precision = kron(identity(self.size // precision.shape[-1], precision), precision)
        information = z @ self._basis(z).conj()
        return precision, information.flatten(2).unflatten(2, [-1, self.size]).mT

    def expand(self, mean: Tensor, cov: Tensor | None) -> Posterior:
        """The channel B·a and its covariance on each tone, from the states' moments."""
        rank, size = self.prior.rank, self.size
        coefficients = mean[:, :, :size].mT.flatten(2).unflatten(2, [self.num_rx, self.num_tx, rank])
        channel = coefficients.contiguous() @ self._basis(mean).T
        if self.prior.mean is not None:
            channel = channel + from_pairs(self.prior.mean)
        if cov is None:
            return Posterior(channel, torch.zeros_like(channel.real[:1, :, :1, :1]), mean, cov)
        blocks = cov[:, :, :size, :size].unflatten(3, [-1, rank]).unflatten(2, [-1, rank])
        blocks = blocks.transpose(3, 4).flatten(4)
        if self.group > 1:
            return Posterior(channel, blocks @ self._products(cov).mH, mean, cov)
        variance = to_pairs(blocks).flatten(4) @ to_pairs(self._products(cov)).flatten(1).T
        return Posterior(channel, variance.clamp(min=0.0), mean, cov)

    def variance(self, posterior: Posterior) -> Tensor:
        """Each link's error variance, residual included; it broadcasts to the channel's shape."""
        links = diagonal(posterior.cov).clamp(min=0.0) + self.prior.residual
        return links.unflatten(2, [-1, min(self.group, self.num_tx)])

    def centred(self, channel: Tensor) -> Tensor:
        """Ĥ − E[H]: the part of `channel` [..., tone] that the basis describes."""
        if self.prior.mean is not None:
            channel = channel - from_pairs(self.prior.mean)
        return channel

    def unrelated_error(self, channel: Tensor) -> Tensor:
        """E|H − Ĥ|² = |Ĥ − E[H]|² + var(H) under the prior, were the estimate Ĥ independent of H."""
        return (
            abs2(self.centred(channel)) + abs2(from_pairs(self.prior.basis)).sum(dim=1) + self.prior.residual
        )

    def column_powers(self) -> Tensor:
        """The mean power on a tone of each basis column, [rank]."""
        return abs2(from_pairs(self.prior.basis)).mean(dim=0)

    def forward(
        self,
        model: StateSpace | None,
        evidence: Evidence,
        covariance: bool = True,
        all_states: bool = False,
        in_double: bool = False,
    ) -> Posterior:
        """The M-step: smooth all blocks' evidence under `model`, or under the prior if that is None."""
        widen = in_double and not is_double(evidence.information)
        if widen:
            evidence = Evidence(to_double(evidence.precision), to_double(evidence.information))
        precision, information = self.project(evidence)
        alpha = from_pairs(self.prior.reflection).flatten().to(precision.dtype)
        if model is None and self._is_first_order(alpha):
            mean, state_cov = smooth_first_order(alpha, precision, information, covariance)
        else:
            f, q, start, spread = self.model() if model is None else model
            if widen:
                f, q, start, spread = to_double(f), to_double(q), to_double(start), to_double(spread)
            states = spread.shape[-1] if all_states else self.size
            mean, state_cov, _ = kalman_smoother(
                StateSpace(f, q, start, spread), precision, information, states, covariance, False
            )
        channel, cov, mean, state_cov = self.expand(mean, state_cov)
        if widen:
            narrow = None if state_cov is None else to_single(state_cov)
            return Posterior(to_single(channel), to_single(cov), to_single(mean), narrow)
        return Posterior(channel, cov, mean, state_cov)

    def _is_first_order(self, alpha: Tensor) -> bool:
        if not self.first_order or alpha.requires_grad:
            return False
        # α may have been trained since this module was built; on a CPU looking costs nothing.
        return is_well_scaled(alpha) if alpha.is_cpu and has_values(alpha) else True
