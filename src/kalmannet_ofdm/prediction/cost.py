"""What a step of the predictor costs on hardware that uses all of its structure.

The counts are those of Aronsson 2011, sections 4.4 and 4.F.
"""

from typing import NamedTuple


class Cost(NamedTuple):
    """Complex multiply-adds a step, each of them four real operations."""

    full: float  # with the covariance recursion and the forecast's variance
    frozen: float  # with frozen gains


def operation_count(
    tones: int,
    order: int = 4,
    inputs: int = 1,
    steps: int = 1,
    taps: int | None = None,
    dedicated: bool = False,
) -> Cost:
    """For one filter over `tones`, in tap form if `taps` is given.

    With `dedicated` pilots each input has a filter of its own.
    """
    filters, w = inputs if dedicated else 1, tones
    n = order * (taps or tones) * inputs // filters
    # J, W = J·P, the innovation's covariance, and the update of the mean.
    forming = n + n**2 + n * w / 2 + n + n * w
    if taps is not None:
        forming = n * w + n**2 * w + n * w**2 / 2 + 2 * n * w
    gain, correction, each_step_ahead = n * w**2 + w**3 / 6, n**2 * w / 2, n + n**2 / 2
    frozen = n * (w + 2 if taps is None else 2 * w + 1) + n
    return Cost(filters * (forming + gain + correction + steps * each_step_ahead), filters * frozen)
