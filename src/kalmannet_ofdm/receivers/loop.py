"""The loop that every Kalman receiver is: evidence → smoother → posterior → detector → evidence."""

from typing import Annotated, Any, Literal, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from kalmannet_ofdm._settings import Caseless, Settings
from kalmannet_ofdm._tensors import abs2, has_values
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.estimation.evidence import (
    Evidence,
    diagonal,
    em_evidence,
    ep_evidence,
    leave_one_out,
    per_link,
    symbol_doubt,
    trace,
)
from kalmannet_ofdm.estimation.kalman import ChannelEstimator, Posterior
from kalmannet_ofdm.kalman import Gaussian, StateSpace, predict, update
from kalmannet_ofdm.phy.detection.equalisers import Symbols
from kalmannet_ofdm.phy.detection.observation import Observation, select_block
from kalmannet_ofdm.phy.fec.convolutional import Codec, Coding
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception


class LoopOptions(Settings):
    """The options of `KalmanReceiver`.

    Attributes:
        iterations: turns of the loop; 0 estimates from the pilots alone.
        rule: `em` detects with the posterior mean. `ep` first removes each tone's own evidence,
            and counts both channel and symbol uncertainty as noise.
        schedule: `cyclic` detects all blocks, smooths, and repeats. `forward` iterates within each
            block and never looks back. `helix` is `forward`, then one backward sweep.
            `tracking` starts `cyclic` from one decision-directed forward pass.
        symbols: `soft` posterior moments, or `hard` decisions.
        tolerance: a frame stops once its estimate moves by less than this fraction of its power.
        coding: decode inside the loop, feeding the decoder's extrinsic LLRs to the detector.
    """

    iterations: Annotated[int, Field(ge=0, le=1000)] = 4
    rule: Annotated[Literal["em", "ep"], Caseless] = "ep"
    schedule: Annotated[Literal["cyclic", "forward", "helix", "tracking"], Caseless] = "cyclic"
    symbols: Annotated[Literal["soft", "hard"], Caseless] = "soft"
    tolerance: Annotated[float, Field(ge=0)] = 0.0
    coding: Coding | None = None


class View(NamedTuple):
    """The channel as the detector is shown it. All but `channel` broadcast to [frame, block, tone]."""

    channel: Tensor
    variance: Tensor
    noise: Tensor
    doubt_factor: Tensor | None = None  # on the symbol uncertainty in the evidence
    weight: Tensor | None = None  # on the whole evidence
    variance_factor: Tensor | None = None  # on the `channel_var` that is reported


class Assumptions(NamedTuple):
    """What the loop takes a frame's statistics to be. Adaptive receivers revise them each turn."""

    model: StateSpace | None  # None is the prior's own
    noise: Tensor
    memory: list[Tensor]  # whatever `adapt` wants to see again
    in_double: bool = False  # smooth in double precision


class KalmanReceiver(Receiver):
    """Joint channel estimation and detection around a Kalman smoother.

    `KalmanReceiver(grid, prior, **options)` takes the options of `LoopOptions`; by default it is
    `ep`. Subclasses change the loop through `refine`, `adapt`, `estimate` and `review`.
    """

    def __init__(self, grid: Grid, prior: Prior, **options: Any):
        super().__init__(grid, prior.basis.dtype)
        chosen = LoopOptions(**options)
        if chosen.coding is not None and (chosen.schedule in ("forward", "helix") or grid.differential):
            raise InputError("decoding in the loop needs coherent QAM and a cyclic or tracking schedule")
        if chosen.coding is not None and chosen.tolerance > 0:
            raise InputError("tolerance cannot stop a receiver that decodes in the loop")
        self.iterations, self.schedule, self.tolerance = (
            chosen.iterations,
            chosen.schedule,
            chosen.tolerance,
        )
        self.is_ep, self.hard = chosen.rule == "ep", chosen.symbols == "hard"
        self.widen_first_pass = chosen.iterations > 0
        self.estimator = ChannelEstimator(grid, prior)
        self.codec: Any = None if chosen.coding is None else Codec(grid, chosen.coding)
        self.to(prior.basis.device, prior.basis.dtype)

    def estimate_from_pilots(
        self, y: Tensor, noise_var: Tensor | float, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """`channel` and `channel_var` of `forward` before any iteration, with no detection."""
        seen = self.detector.observe(y, noise_var, pilots)
        posterior = self.estimate(self.assume(seen), self.pilot_evidence(seen), True)
        found = self.reception(y, posterior.channel, self.estimator.variance(posterior))
        return found.channel, found.channel_var

    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        assumed = self.assume(seen)
        evidence, posterior, turns = self._first_pass(seen, assumed, every_stage)
        stages: list[Reception] = []
        prior_llr: Tensor | None = None
        moving = torch.ones_like(seen.y.real[:, :1, :1, :1, :1], dtype=torch.bool)
        for turn in range(turns):
            view = self.refine(seen, self.view(assumed.noise, evidence, posterior), turn)
            symbols = self.detect(seen, view, prior_llr, every_stage or self.codec is not None)
            if every_stage:
                stages.append(self._result(seen, view, symbols, posterior))
            if self.codec is not None:
                prior_llr = self.detector.to_tones(
                    self.codec.extrinsic(self.detector.to_bits(seen, symbols.llr))
                )
                symbols = self.detect(seen, view, prior_llr, False)
            evidence = self._unless_settled(moving, self.gather(seen, view, symbols), evidence)
            assumed = self.adapt(seen, assumed, symbols, evidence, posterior, turn)
            before = posterior.channel
            posterior = self.estimate(
                assumed, evidence, self.is_ep or every_stage or turn == turns - 1 or self.tolerance > 0
            )
            if self.tolerance > 0:
                moving = moving & self._has_moved(before, posterior.channel)
                if has_values(moving) and not bool(moving.any()):
                    break
        view = self.refine(seen, self.view(assumed.noise, evidence, posterior), turns)
        symbols = self.detect(seen, view, prior_llr, True)
        view = self.review(seen, view, symbols, assumed, posterior)
        stages.append(self._result(seen, view, symbols, posterior))
        return stages

    def assume(self, seen: Observation) -> Assumptions:
        """The statistics that the first pass uses."""
        return Assumptions(None, seen.noise, torch.jit.annotate(list[Tensor], []))

    def refine(self, seen: Observation, view: View, turn: int) -> View:
        """Hook: correct what the detector is shown. `turn` counts from 0."""
        return view

    def adapt(
        self,
        seen: Observation,
        assumed: Assumptions,
        symbols: Symbols,
        evidence: Evidence,
        posterior: Posterior,
        turn: int,
    ) -> Assumptions:
        """Hook: revise a frame's statistics, given the new `evidence` and the last `posterior`."""
        return assumed

    def review(
        self, seen: Observation, view: View, symbols: Symbols, assumed: Assumptions, posterior: Posterior
    ) -> View:
        """Hook: set the `variance_factor` of the final result."""
        return view

    def estimate(self, assumed: Assumptions, evidence: Evidence, covariance: bool) -> Posterior:
        """Hook: the M-step."""
        return self.estimator(assumed.model, evidence, covariance, False, assumed.in_double)

    def model_of(self, assumed: Assumptions) -> StateSpace:
        model = assumed.model
        return self.estimator.model() if model is None else model

    def pilot_evidence(self, seen: Observation) -> Evidence:
        known = self.detector.known(seen.pilots)
        return em_evidence(seen.y, known, self._evidence_noise(seen.noise, known))

    def view(self, noise: Tensor, evidence: Evidence, posterior: Posterior) -> View:
        if self.is_ep:
            channel, variance = leave_one_out(posterior.channel, posterior.cov, evidence)
            return View(channel, variance, noise, None, None, None)
        # EM takes its estimate as exact; without iterations there is no reason to.
        variance = diagonal(posterior.cov).mean(dim=2) if self.iterations == 0 else torch.zeros_like(noise)
        return View(posterior.channel, variance, noise, None, None, None)

    def detect(self, seen: Observation, view: View, prior_llr: Tensor | None, with_llr: bool) -> Symbols:
        """The E-step, with channel error and modelling noise counted as noise."""
        error = (view.variance + self.estimator.prior.residual) * self.detector.error_gain
        return self.detector(seen, view.channel, view.noise + error, prior_llr, self.hard, with_llr)

    def gather(self, seen: Observation, view: View, symbols: Symbols) -> Evidence:
        """New evidence from detected symbols."""
        noise = self._evidence_noise(view.noise, symbols)
        doubt_factor, weight = view.doubt_factor, view.weight
        if self.is_ep:
            doubt = symbol_doubt(symbols, view.channel, view.variance)
            doubt = doubt if doubt_factor is None else doubt * doubt_factor
            found = ep_evidence(seen.y, symbols, noise, view.channel, view.variance, doubt)
        else:
            found = em_evidence(seen.y, symbols, noise)
        if weight is None:
            return found
        return Evidence(found.precision * per_link(weight), found.information * per_link(weight))

    def filter_block(self, seen: Observation, predicted: Gaussian, turns: int) -> tuple[Evidence, Posterior]:
        """Iterate on one block, each time updating the same prediction."""
        evidence = self.pilot_evidence(seen)
        posterior = self.condition(predicted, evidence)
        moving = torch.ones_like(seen.y.real[:, :1, :1, :1, :1], dtype=torch.bool)
        for _ in range(turns):
            view = self.view(seen.noise, evidence, posterior)
            found = self.gather(seen, view, self.detect(seen, view, None, False))
            evidence, before = self._unless_settled(moving, found, evidence), posterior.channel
            posterior = self.condition(predicted, evidence)
            if self.tolerance > 0:
                moving = moving & self._has_moved(before, posterior.channel)
        return evidence, posterior

    def condition(self, belief: Gaussian, evidence: Evidence) -> Posterior:
        """One Kalman update with the evidence of a single block."""
        precision, information = self.estimator.project(evidence)
        step = update(belief, precision[:, 0], information[:, 0])
        return self.estimator.expand(step.mean.unsqueeze(1), step.cov.unsqueeze(1))

    def advance(self, model: StateSpace, posterior: Posterior) -> Gaussian:
        """The prediction for the block after that of `posterior`."""
        cov = posterior.state_cov
        assert cov is not None
        return predict(Gaussian(posterior.state_mean[:, 0], cov[:, 0]), model.transition, model.process_cov)

    def _first_pass(
        self, seen: Observation, assumed: Assumptions, every_stage: bool
    ) -> tuple[Evidence, Posterior, int]:
        """The evidence and posterior that the cyclic turns start from, and how many turns remain."""
        if self.schedule == "cyclic":
            evidence = self.pilot_evidence(seen)
            covariance = self.is_ep or every_stage or self.iterations == 0
            if self.widen_first_pass and seen.y.is_cpu and not self.training:
                # Few pilots make this the worst-conditioned pass, and later turns would magnify its
                # rounding, which differs with whether the frames share a covariance.
                assumed = Assumptions(assumed.model, assumed.noise, assumed.memory, True)
            return evidence, self.estimate(assumed, evidence, covariance), self.iterations
        within = min(self.iterations, 1) if self.schedule == "tracking" else self.iterations
        evidence, posterior = self._forward_pass(seen, self.model_of(assumed), within)
        if self.schedule != "forward":
            posterior = self.estimate(assumed, evidence, True)
        return evidence, posterior, self.iterations - within

    def _forward_pass(self, seen: Observation, model: StateSpace, turns: int) -> tuple[Evidence, Posterior]:
        predicted = Gaussian(model.initial_mean, model.initial_cov)
        found: list[Evidence] = []
        blocks: list[Posterior] = []
        for t in range(seen.y.shape[1]):
            evidence, posterior = self.filter_block(select_block(seen, t), predicted, turns)
            predicted = self.advance(model, posterior)
            found.append(evidence)
            blocks.append(Posterior(posterior.channel, posterior.cov, posterior.state_mean, None))
        return (
            Evidence(
                torch.cat([e.precision for e in found], 1), torch.cat([e.information for e in found], 1)
            ),
            Posterior(
                torch.cat([b.channel for b in blocks], 1),
                torch.cat([b.cov.expand(seen.y.shape[0], -1, -1, -1, -1) for b in blocks], 1),
                torch.cat([b.state_mean for b in blocks], 1),
                None,
            ),
        )

    def _evidence_noise(self, noise: Tensor, symbols: Symbols) -> Tensor:
        return noise + trace(symbols.energy) * self.estimator.prior.residual

    def _has_moved(self, before: Tensor, after: Tensor) -> Tensor:
        axes = [1, 2, 3, 4]
        return abs2(after - before).sum(axes, keepdim=True) > self.tolerance * abs2(after).sum(
            axes, keepdim=True
        )

    def _unless_settled(self, moving: Tensor, new: Evidence, old: Evidence) -> Evidence:
        """A settled frame keeps its evidence, so its result does not depend on its batch."""
        if self.tolerance == 0:
            return new
        return Evidence(
            torch.where(moving, new.precision, old.precision),
            torch.where(moving, new.information, old.information),
        )

    def _result(self, seen: Observation, view: View, symbols: Symbols, posterior: Posterior) -> Reception:
        variance, factor = self.estimator.variance(posterior), view.variance_factor
        if factor is not None and self.training:
            # A calibration of the report alone: its loss must not steer the estimate.
            variance = variance.detach() * per_link(factor)
        elif factor is not None:
            # On a frame unlike any in training, a network may claim more error than is plausible.
            ceiling = torch.maximum(variance, self.estimator.unrelated_error(posterior.channel))
            variance = torch.minimum(variance * per_link(factor), ceiling)
        return self.reception(self.detector.to_bits(seen, symbols.llr), posterior.channel, variance)
