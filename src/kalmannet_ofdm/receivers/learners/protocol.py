"""What the loop asks of a learner."""

from typing import Protocol

import torch
from torch import Tensor

from kalmannet_ofdm.estimation.basis import Basis
from kalmannet_ofdm.estimation.evidence import Evidence
from kalmannet_ofdm.estimation.protocol import Posterior
from kalmannet_ofdm.phy.detection.observation import Observation
from kalmannet_ofdm.phy.detection.protocol import Symbols
from kalmannet_ofdm.receivers.hooks import Assumptions, View


class Learner(Protocol):
    """A module that finds each frame's prior and noise. A subclass writes the methods that it needs.

    It always sees whole frames. Blocks are then filtered under what it found.

    Attributes:
        pilot_passes: how often `from_pilots` is called before the first detection.
        adapts_prior: it gives the frames a `model` of their own, so the estimator must follow one.
        needs_all_states: a `Posterior` must hold the moments of every lag.

    One that gives each frame its own prior returns `assumed._replace(model=…)` from `adapt`. Its `attach` is
    handed the receiver's basis, whose `model()` is the prior as a `StateSpace`, and whose
    `shared_model(reflection, cov, cov)` makes another.
    """

    pilot_passes: int = 0
    adapts_prior: bool = False
    needs_all_states: bool = False

    def attach(self, basis: Basis) -> None:
        """Called once by a receiver whose estimator has a `basis`, which makes state-space models."""
        return None

    def assume(self, seen: Observation) -> Assumptions:
        """The statistics to start from."""
        return Assumptions(None, seen.noise, torch.jit.annotate(list[Tensor], []))

    def from_pilots(
        self,
        seen: Observation,
        assumed: Assumptions,
        view: View,
        evidence: Evidence,
        posterior: Posterior,
        index: int,
    ) -> Assumptions:
        """Better ones, given pass number `index` over the pilots alone."""
        return assumed

    def reassess(self, seen: Observation, view: View, symbols: Symbols) -> Tensor:
        """The noise [frame, block, tone] of the next turn, given the uncorrected `view` and new `symbols`."""
        return view.noise

    def adapt(
        self,
        seen: Observation,
        assumed: Assumptions,
        symbols: Symbols,
        evidence: Evidence,
        posterior: Posterior,
        turn: int,
    ) -> Assumptions:
        """The statistics of the next turn, given the new `evidence` and the last `posterior`."""
        return assumed
