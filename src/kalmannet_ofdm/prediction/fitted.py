"""Forecasts of a measured series, from models that are fitted to its beginning.

There are three AR models: by the autocorrelation method, by the modified covariance method, and by the latter
about the channel's mean. If the rate of change steps, as when a radio starts to move, only the part after
that step is fitted.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from kalmannet_ofdm._base.tensors import abs2
from kalmannet_ofdm.prediction.blend import SETTLING, averages, blend, recent
from kalmannet_ofdm.prediction.components import (
    fit_components,
    fit_dynamics,
    forecast_components,
    longest_run,
)
from kalmannet_ofdm.prediction.inputs import fit_profiles, forecast_inputs, noise_under_pilots, separate
from kalmannet_ofdm.prediction.predictor import Forecast, hold_forecast
from kalmannet_ofdm.priors.acquisition import last_change, noise_power

LEAST_NOISE = 1e-7
FEWEST_STEPS = 16  # that a fit needs


class Series(NamedTuple):
    """Measurements at unit power: of one channel, or of the sum over inputs of pilots times channel."""

    y: Tensor  # complex128 [link, time, tone], 0 where lost
    observed: Tensor  # bool [time]
    positions: Tensor  # float64 [tone]
    pilots: Tensor | None = None  # complex128 [period, input, tone]

    def stretch(self, start: int, stop: int) -> "Series":
        pilots = None if self.pilots is None else self.pilots.roll(-start, 0)
        return Series(self.y[:, start:stop], self.observed[start:stop], self.positions, pilots)

    def sent(self, steps: int) -> Tensor:
        """The pilots `steps` after each step, [time, input, tone]."""
        if self.pilots is None:
            return torch.ones(1, 1, 1)
        return self.pilots[(torch.arange(len(self.observed)) + steps) % len(self.pilots)]

    def noise_var(self) -> float:
        if self.pilots is None or len(self.pilots) == 1:
            # Closing the gaps of a lossy log overstates the noise a little, so it is the last resort.
            has_run = longest_run(self.observed) >= FEWEST_STEPS
            usable = (self.y, self.observed) if has_run else (self.y[:, self.observed], None)
            return max(noise_power(*usable), LEAST_NOISE)
        return max(noise_under_pilots(self.y, self.observed, self.pilots, self.positions), LEAST_NOISE)


class Fitted(NamedTuple):
    """Entry t of each concerns step t + steps."""

    channel: Tensor  # [link, time, input, tone]
    model_var: Tensor  # of its error, if the fitted models were true
    held: Tensor  # the last estimate from a single step
    variance: Tensor  # [link, time, tone], of the measurement about its forecast, from the recent errors
    noise_var: Tensor  # [link, time]
    model_share: Tensor  # [link, time], the weight of the Kalman forecasts; the rest is on running means


def forecast_fitted(series: Series, known: int, steps: int, **fit: Any) -> Fitted:
    """Forecast from every step, with models of the last stationary stretch of the first `known` steps.

    `fit` is as for `fit_dynamics`.
    """
    y, observed, _, pilots = series
    noise_var, sent = series.stretch(0, known).noise_var(), series.sent(steps)
    if pilots is None:
        snapshots, models = y[:, :, None], list(_single_input(series, known, noise_var, steps, fit))
    else:
        snapshots, models = _several_inputs(series, pilots, known, noise_var, steps, fit)

    def error(channel: Tensor) -> Tensor:
        return abs2((sent * channel).sum(dim=2)[:, :-steps] - y[:, steps:])

    candidates = itertools.chain((model.channel for model in models), averages(snapshots, observed))
    held = next(averages(snapshots, observed))
    channel, weights = blend(candidates, error, held, observed, steps)
    shares = weights[: len(models)].clamp(min=1e-100)
    model_var = torch.stack([model.variance for model in models], dim=-1)
    model_var = (model_var * (shares / shares.sum(dim=0)).T[:, None, None]).sum(dim=-1)
    # A model says how the error varies over tones and lost steps, and the recent errors set its level.
    claimed = (abs2(sent) * models[0].variance).sum(dim=2) + noise_var
    long, short = recent(error(channel) / claimed[:, :-steps], observed, steps, steps + SETTLING)
    variance = claimed * long.minimum(2 * short).clamp(min=1e-9)[:, None]
    return Fitted(
        channel,
        model_var,
        held,
        variance,
        torch.full(y.shape[:2], noise_var),
        shares.sum(dim=0).expand(len(y), -1),
    )


def _single_input(
    series: Series, known: int, noise_var: float, steps: int, fit: dict[str, Any]
) -> Iterator[Forecast]:
    """A cautious model, a sharp one, and one of fading about the mean, as in a room where little moves."""
    y, observed, positions, _ = series
    start = last_change(hold_forecast(y, observed)[:, :known], margin=max(64, 8 * steps))
    past, seen = y[:, start:known], observed[start:known]
    kinds = [(False, "autocorrelation"), (False, "modified"), (True, "modified")]
    for is_centred, method in dict.fromkeys((centred, fit.get("method", how)) for centred, how in kinds):
        mean, options = past[:, seen].mean(dim=1, keepdim=True) * is_centred, {**fit, "method": method}
        prior = fit_components((past - mean) * seen[:, None], seen, positions, noise_var, steps, **options)
        found = forecast_components(prior, steps, noise_var, y - mean, observed)
        yield Forecast(found.channel + mean[:, None], found.variance)


def _several_inputs(
    series: Series, pilots: Tensor, known: int, noise_var: float, steps: int, fit: dict[str, Any]
) -> tuple[Tensor, list[Forecast]]:
    """The inputs as each step alone shows them, and the forecasts of a cautious and a sharp model."""
    y, observed, positions, _ = series
    seen, forecasts = observed[:known], []
    profiles = fit_profiles(y[:, :known], seen, pilots, positions, noise_var)
    snapshots = separate(y, pilots, profiles.covariance(positions), noise_var)
    past = snapshots[:, :known, :, :: -(-len(positions) // 32)].unbind(2)
    for method in dict.fromkeys(fit.get("method", how) for how in ("autocorrelation", "modified")):
        poles = [
            fit_dynamics(x, seen, noise_power(x, seen), steps, **{**fit, "method": method}) for x in past
        ]
        forecasts.append(forecast_inputs(y, observed, pilots, positions, profiles, poles, noise_var, steps))
    return snapshots, forecasts
