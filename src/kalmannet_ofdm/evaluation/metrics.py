"""torchmetrics metrics whose unit of observation is the frame.

Errors within a frame share one channel, so intervals that count bits would be far too narrow.
Every state is a running sum: memory is flat in the frame count, and ranks combine by adding.
"""

import math

import torch
from torch import Tensor
from torchmetrics import Metric

from kalmannet_ofdm._tensors import abs2

Z_95 = 1.959964


class FrameMoments(Metric):
    """The mean and covariance, over frames, of a few values that each frame yields."""

    full_state_update = False
    count: Tensor
    total: Tensor
    products: Tensor

    def __init__(self, size: int):
        super().__init__()
        for name, shape in (("count", ()), ("total", (size,)), ("products", (size, size))):
            self.add_state(name, torch.zeros(shape, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, *values: Tensor) -> None:
        rows = torch.stack([value.double() for value in values])
        self.count += rows.shape[1]
        self.total += rows.sum(dim=1)
        self.products += rows @ rows.T

    def compute(self) -> Tensor:
        return self.total / self.count

    def mean_and_error(self, weights: list[float]) -> tuple[float, float]:
        """The mean of a weighted sum of the values, and its standard error."""
        w, count = self.total.new_tensor(weights), float(self.count)
        mean = float(w @ self.total) / count
        variance = max(float(w @ self.products @ w) / count - mean**2, 0.0)
        return mean, math.sqrt(variance / max(count - 1, 1))

    def ratio(self, above: list[float], below: list[float]) -> tuple[float, float]:
        """The ratio of two such means, and its standard error by the delta method."""
        top, bottom = self.mean_and_error(above)[0], self.mean_and_error(below)[0]
        if bottom == 0:
            return math.nan, math.nan
        error = self.mean_and_error([a - top / bottom * b for a, b in zip(above, below)])[1]
        return top / bottom, error / abs(bottom)


class ErrorRate(FrameMoments):
    """The rate of wrong bits, and of frames with any. Update with a bool [frame, item] of errors."""

    def __init__(self) -> None:
        super().__init__(2)

    def update(self, wrong: Tensor) -> None:  # type: ignore[override]
        count = wrong.sum(dim=1)
        super().update(count.double() / wrong.shape[1], count > 0)

    def compute(self) -> Tensor:
        return self.total[0] / self.count

    def interval(self) -> tuple[float, float]:
        """Wilson's 95 % interval, on as many independent trials as the frames' spread implies."""
        rate, error = self.mean_and_error([1.0, 0.0])
        trials = rate * (1 - rate) / error**2 if error > 0 else float(self.count)
        return wilson(rate, max(trials, float(self.count)))

    def frames_in_error(self) -> int:
        return round(float(self.total[1]))


class Nmse(FrameMoments):
    """Σ|Ĥ − H|²/Σ|H|² in dB, with the median over frames and what `channel_var` predicts."""

    histogram: Tensor
    _STEP_DB, _LOWEST_DB, _BINS = 0.02, -140.0, 9000

    def __init__(self) -> None:
        super().__init__(3)
        self.add_state("histogram", torch.zeros(self._BINS, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, estimate: Tensor, variance: Tensor, truth: Tensor) -> None:  # type: ignore[override]
        error, power, predicted = (
            x.flatten(1).sum(dim=1) for x in (abs2(estimate - truth), abs2(truth), variance)
        )
        super().update(error, power, predicted)
        position = ((10 * (error / power).log10() - self._LOWEST_DB) / self._STEP_DB).nan_to_num()
        self.histogram += position.clamp(0, self._BINS - 1).long().bincount(minlength=self._BINS)

    def compute(self) -> Tensor:
        return 10 * (self.total[0] / self.total[1]).log10()

    def summary(self) -> dict[str, float]:
        """In dB; minus infinity where the error is zero."""
        nmse, error = self.ratio([1, 0, 0], [0, 1, 0])
        middle = int((2 * self.histogram.cumsum(0) < self.count).sum())
        return {
            "nmse_db": decibels(nmse),
            "nmse_low_db": decibels(nmse - Z_95 * error),
            "nmse_high_db": decibels(nmse + Z_95 * error),
            "nmse_median_db": self._LOWEST_DB + (middle + 0.5) * self._STEP_DB if middle else -math.inf,
            "nmse_predicted_db": decibels(self.ratio([0, 0, 1], [0, 1, 0])[0]),
        }


def decibels(power: float) -> float:
    return 10 * math.log10(power) if power > 0 else -math.inf


def wilson(rate: float, trials: float) -> tuple[float, float]:
    """The 95 % score interval of a proportion."""
    k = Z_95**2 / trials
    half = math.sqrt(k * rate * (1 - rate) + k**2 / 4)
    return max((rate + k / 2 - half) / (1 + k), 0.0) if rate else 0.0, min(
        (rate + k / 2 + half) / (1 + k), 1.0
    )
