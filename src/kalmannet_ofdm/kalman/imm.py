"""Interacting multiple models: Kalman filters for several modes, mixed at every step.

Modes may live in different bases. One with fewer states is padded with states of zero variance.
After Blom and Bar-Shalom 1988; carrying a state between bases is ours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.kalman.arguments import public
from kalmannet_ofdm.kalman.filter import Gaussian, log_evidence, predict, update


class Modes(NamedTuple):
    """The dynamics of each mode, and how the process moves between modes.

    `transition` and `projection` take any form of F that `StateSpace` allows. A state of mode i
    is carried into mode j's basis as m ← T·m, P ← T·P·Tᴴ + restored, where `restored` is the prior
    uncertainty in the directions that basis i lacks. Without them all modes share one basis.
    """

    transition: Tensor  # [mode, n, n]
    process_cov: Tensor  # [mode, n, n]
    log_switch: Tensor  # [i, j]: ln P(mode i → mode j); see `log_switch_matrix`
    projection: Tensor | None = None  # T, [i, j, n, n]
    restored: Tensor | None = None  # [i, j, n, n]


class Mixture(NamedTuple):
    """A belief for each mode. After `imm_filter` a time axis follows the batch axis."""

    mean: Tensor  # [batch, mode, n, columns]
    cov: Tensor  # [batch, mode, n, n]
    log_probability: Tensor  # [batch, mode]


@public
def log_switch_matrix(probabilities: Tensor) -> Tensor:
    """The logarithm of a checked mode transition matrix; a zero becomes a very small number."""
    if probabilities.dim() != 2 or probabilities.shape[0] != probabilities.shape[1]:
        raise InputError(f"a mode transition matrix is square, got {list(probabilities.shape)}")
    sums = probabilities.sum(dim=1)
    if not ((probabilities >= 0).all() and ((sums - 1).abs() < 1e-5).all()):
        raise InputError(
            "the rows of a mode transition matrix must hold probabilities that sum to 1, "
            f"and they sum to {[round(total, 6) for total in sums.tolist()]}"
        )
    return probabilities.clamp(min=1e-30).log()


@public
def imm_predict(modes: Modes, belief: Mixture) -> Mixture:
    """Mix the modes' beliefs by the chance of each switch, then take each mode's time step."""
    batch, count, columns = belief.mean.shape[0], belief.mean.shape[1], belief.mean.shape[3]
    joint = belief.log_probability.unsqueeze(2) + modes.log_switch
    log_probability = joint.logsumexp(dim=1)
    weight = (joint - log_probability.unsqueeze(1)).exp()[:, :, :, None, None]

    mean, cov = belief.mean.unsqueeze(2), belief.cov.unsqueeze(2)
    projection, restored = modes.projection, modes.restored
    if projection is not None and restored is not None:
        pairs = Gaussian(
            _merged(mean.expand(-1, -1, count, -1, -1)), _merged(cov.expand(-1, -1, count, -1, -1))
        )
        carried = predict(pairs, _repeated(projection, batch), _repeated(restored, batch))
        mean = carried.mean.unflatten(0, [batch, count, count])
        cov = carried.cov.unflatten(0, [batch, count, count])
    mixed = (weight * mean).sum(dim=1)
    spread = mean - mixed.unsqueeze(1)
    # Columns share a covariance, so it takes their average spread.
    mixed_cov = (weight * (cov + spread @ spread.mH / columns)).sum(dim=1)

    ahead = predict(
        Gaussian(_merged(mixed), _merged(mixed_cov)),
        _repeated(modes.transition, batch),
        _repeated(modes.process_cov, batch),
    )
    return Mixture(
        ahead.mean.unflatten(0, [batch, count]), ahead.cov.unflatten(0, [batch, count]), log_probability
    )


@public
def imm_update(belief: Mixture, precision: Tensor, information: Tensor, log_constant: Tensor) -> Mixture:
    """Update every mode, and weigh it by its likelihood.

    Args:
        precision, information: J [batch, mode, r, r] and η [batch, mode, r, columns].
        log_constant: −yᴴ·R⁻¹·y − ln det(π·R) summed over columns, [batch, mode]. Only its
            differences between modes matter.
    """
    r = precision.shape[-1]
    step = update(Gaussian(belief.mean, belief.cov), precision, information)
    each = log_evidence(belief.mean[:, :, :r], step.mean[:, :, :r], precision, information, step.shrink)
    return Mixture(
        step.mean, step.cov, (belief.log_probability + each.sum(dim=2) + log_constant).log_softmax(dim=1)
    )


@public
def imm_filter(
    modes: Modes, initial: Mixture, precision: Tensor, information: Tensor, log_constant: Tensor
) -> Mixture:
    """The belief after each step's evidence, which has a time axis after the batch axis.

    `initial` is the belief at the first step, before its evidence.
    """
    belief = initial
    steps: list[Mixture] = []
    for t in range(precision.shape[1]):
        belief = imm_predict(modes, belief) if t > 0 else belief
        belief = imm_update(belief, precision[:, t], information[:, t], log_constant[:, t])
        steps.append(belief)
    return Mixture(
        torch.stack([step.mean for step in steps], dim=1),
        torch.stack([step.cov for step in steps], dim=1),
        torch.stack([step.log_probability for step in steps], dim=1),
    )


def _merged(x: Tensor) -> Tensor:
    return x.flatten(0, -3)


def _repeated(x: Tensor, batch: int) -> Tensor:
    return _merged(x).repeat(batch, 1, 1)
