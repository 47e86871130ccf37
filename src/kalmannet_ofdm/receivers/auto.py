"""`auto`: the unrolled receiver on a wide prior, finding each frame's gain and noise by itself."""

from typing import Any

from kalmannet_ofdm.estimation.basis import MAX_STATES, Plan
from kalmannet_ofdm.estimation.crosstalk import needs_joint_estimate
from kalmannet_ofdm.phy.detection.detector import best_equaliser
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.learned.unrolled import UnrolledReceiver
from kalmannet_ofdm.receivers.learners.blind import BlindLearner
from kalmannet_ofdm.receivers.learners.levels import FrameLevels
from kalmannet_ofdm.receivers.learners.pilots import PilotFit, too_few_pilots
from kalmannet_ofdm.receivers.trust import Watch


def schedule_for(grid: Grid) -> str:
    """`tracking` where the pilots that resolve the channel come first, and the rest must be followed."""
    counts, lead = grid.pilot_mask().sum(dim=1), max(1, grid.num_blocks // 3)
    starts_well = grid.num_blocks >= 6 and counts[0] >= 0.5 * counts.max() > 0
    return "tracking" if starts_well and counts[lead:].max() <= 0.25 * counts.max() else "cyclic"


def fills_grid(grid: Grid) -> bool:
    """Whether the data's evidence is about even over some blocks, as the prior network takes it to be."""
    ours = (grid.data_mask() | grid.pilot_mask())[:, grid.used_mask()].float()
    # Foreign cells that are scattered among ours do no harm.
    stretches = ours.tensor_split(-(-ours.shape[1] // 12), dim=1)
    is_even = min(float(x.mean()) for x in stretches) > 0.5 and (ours.mean(dim=1) > 0.5).float().mean() > 0.75
    return grid.num_bits > 0 and grid.num_blocks >= 4 and bool(ours.mean() > 0.75 or is_even)


class AutoReceiver(UnrolledReceiver, only_parts=True):
    """A receiver that is told nothing but the grid. Results are in the units of y.

    Each frame is scaled to unit channel power, and its antennas to equal noise. The pilots give its prior
    and the noise of every cell; each turn then revises both, and fits the radios. A frame that it has lost
    is named in a warning. Options are those of `UnrolledReceiver`, and `streams_apart`: whether
    multiplexed streams are estimated one by one, or jointly at a cost that is cubic in their number.
    By default their pilots decide.
    """

    def __init__(
        self,
        grid: Grid,
        prior: Prior,
        *,
        plan: Plan | None = None,
        streams_apart: bool | None = None,
        **options: Any,
    ):
        if streams_apart is None:
            is_too_large = grid.num_tx * prior.rank * prior.order > MAX_STATES
            streams_apart = is_too_large or not needs_joint_estimate(grid, prior)
        is_white = prior.rx_correlation is None and prior.tx_correlation is None
        plan = (plan or Plan())._replace(streams_apart=streams_apart and is_white)
        options = {
            "iterations": 6 if grid.num_bits else 0,
            "schedule": schedule_for(grid),
            "pool_bands": True,
            # With so many candidates for each cell, its corrections can run away, and gain nothing.
            "tone_network": not (grid.space_time_code.is_multiplexing and grid.bits_per_symbol >= 8),
            "radios": grid.num_bits > 0,
            "detector": None if options.get("error_by_energy") else best_equaliser(grid, patient=True),
            **options,
        }
        super().__init__(grid, prior, plan=plan, **options)
        if options.get("corrector") is None and self.corrector is not None:
            self.corrector.adds_change = grid.num_slots > 1 and grid.num_blocks > 1
        basis, scout = self.estimator.basis, self.estimator if self.scales_antennas else None
        self._use_levels(FrameLevels(self.layout, scout, int((~grid.used_mask()).sum()) >= 4))
        self._watch = Watch(grid, is_cut=plan.bands not in ("whole", "overlapping"))
        if options.get("learner") is None:
            can_fit = (
                is_white and prior.mean is None and len(prior.reflection) == 1 and grid.pilot_mask().any()
            )
            fit = (
                PilotFit(basis, options["pool_bands"])
                if can_fit and not (self.iterations and too_few_pilots(basis))
                else None
            )
            self.learner.takes_amplitudes = fit is not None and basis.group > 1
            # The network has not met correlated antennas, so a prior that knows of them is kept.
            in_turns = self.learner if fills_grid(grid) and is_white else None
            # Streams that cancel one another's pilots do so better with each prior that they learn.
            self._use_learner(BlindLearner(self.layout, fit, in_turns, 3 if self.pilot_turns else 1))
            self.to(prior.basis.device, prior.basis.dtype)
