"""A safeguard for fitted models: forecasts are weighted by how well each has done lately.

Series are [link, time, ...], and `observed` is bool [time]. Entry t uses no measurement after t.
"""

from collections.abc import Callable, Iterable, Iterator

import torch
from scipy.signal import lfilter
from torch import Tensor

_MEMORIES = (1, 3, 10, 100)  # in steps; the first is holding
_LONG, _SHORT = 32, 3
SETTLING = 4  # a filter's first forecasts say nothing of its later ones
# A forecast whose recent error is 2 dB larger gets a tenth of the weight.
_SHARPNESS = 5


def running_mean(series: Tensor, observed: Tensor, memory: float) -> Tensor:
    """Of the observed steps so far, forgetting by 1 − 1/`memory` at each; 0 before the first."""
    values, fade = series[:, observed].movedim(1, -1), [1, 1 / memory - 1]
    sums = torch.from_numpy(lfilter([1], fade, values.numpy()))
    means = sums / torch.from_numpy(lfilter([1], fade, [1.0] * values.shape[-1]))
    return torch.nn.functional.pad(means, [1, 0]).movedim(-1, 1)[:, observed.cumsum(dim=0)]


def averages(series: Tensor, observed: Tensor) -> Iterator[Tensor]:
    """Forecasts that need no model: the last value, and running means of growing length."""
    return (running_mean(series, observed, memory) for memory in _MEMORIES)


def recent(values: Tensor, observed: Tensor, steps: int, start: int) -> tuple[Tensor, Tensor]:
    """A long and a short running mean [time] of what is known by each step about forecasts `steps` ahead.

    Entry t of `values` [link, time − steps, tone] concerns the forecast made at t, and is known at
    t + steps. Entries before `start` are left out.
    """
    known = torch.nn.functional.pad(values.mean(dim=(0, 2)), [steps, 0])[None]
    counted = observed & (torch.arange(len(observed)) >= steps + start)
    return running_mean(known, counted, _LONG)[0], running_mean(known, counted, _SHORT)[0]


def blend(
    forecasts: Iterable[Tensor], error: Callable[[Tensor], Tensor], held: Tensor, observed: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The weighted mean of `forecasts`, each [link, time, input, tone], and the weights [forecast, time].

    `error` gives a forecast's squared errors as `recent` takes them, for a series of unit power. Each
    step's error counts in dB against that of `held`, so that a rough stretch does not outweigh the calm one
    after it. A forecast loses its weight within a few steps, and regains it slowly.
    """

    def level(forecast: Tensor) -> Tensor:
        return error(forecast).mean(dim=(0, 2), keepdim=True).clamp(1e-20, 1e20).log()

    total, weights, reference = torch.zeros(()), [], level(held)
    for forecast in forecasts:
        score = torch.maximum(*recent(level(forecast) - reference, observed, steps, SETTLING))
        weights.append((-_SHARPNESS * score).exp())
        total = total + weights[-1][:, None, None] * forecast
    whole = torch.stack(weights).sum(dim=0)
    return total / whole[:, None, None], torch.stack(weights) / whole
