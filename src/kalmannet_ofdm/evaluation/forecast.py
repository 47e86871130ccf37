"""Forecasting the later steps of a measured channel from the earlier ones, and scoring the result.

forecast.npz holds `truth`, `forecast`, `variance` and `held`, each [antenna pair, step, tone] at unit power.
`truth` is NaN where a packet was lost. results.json holds:

- `nmse_db`, `hold_nmse_db`, `gain_db`: the error of the forecast, that of holding, and their difference.
- `nmse_predicted_db`: the error that `variance` claims.
- `nmse_model_db`: the error if the model were true.
- `model_share`: the weight of the Kalman forecasts, from 0 to 1.
- `noise_db`, `scale`: the estimated noise, and the amplitude by which the series was divided.
- `segments`: with `--segment N`, the errors of each. Forecasts then start at step N.

With `--superimposed` those concern the forecast of `y`, and `inputs` has each input's power, NMSE and
`nmse_model_db`. forecast.npz then also holds `channel` and `channel_var`, [antenna pair, step, input, tone],
where the variance is the model's own.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.tensors import abs2
from kalmannet_ofdm.channels.recordings import Recording, as_series
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation.metrics import decibels
from kalmannet_ofdm.io.checkpoint import load_predictor
from kalmannet_ofdm.prediction.components import forecast_components
from kalmannet_ofdm.prediction.fitted import FEWEST_STEPS, Fitted, Series, forecast_fitted
from kalmannet_ofdm.prediction.predictor import Forecast, hold_forecast
from kalmannet_ofdm.priors.acquisition import channel_power
from kalmannet_ofdm.priors.prior import Prior

FORECAST_FORMAT = 1
MIN_STEPS = 64
Model = Prior | str | nn.Module


class Trial(NamedTuple):
    """The steps that were forecast, each [link, step, tone] at unit power. Lost steps are NaN."""

    figures: dict[str, Any]  # what results.json holds
    truth: Tensor
    forecast: Tensor
    variance: Tensor  # of the forecast's distance from the measurement, which has noise too
    held: Tensor
    inputs: Forecast | None = None  # with pilots: each input's channel, [link, step, input, tone]

    def arrays(self) -> dict[str, Tensor]:
        """What forecast.npz holds."""
        found = {"truth": self.truth, "forecast": self.forecast, "variance": self.variance, "held": self.held}
        return found | dict(zip(("channel", "channel_var"), self.inputs or ()))


@torch.no_grad()
def forecast_recording(
    recording: Recording,
    steps: int,
    model: Model | None = None,
    antennas: int = 1,
    *,
    segment: int | None = None,
    pilots: Tensor | None = None,
    channel: Tensor | None = None,
    **fit: Any,
) -> Trial:
    """Predict `steps` ahead over the second half, beside holding the last value.

    Args:
        model: None to fit one to the first half, with the options `fit` of `fit_dynamics`; a prior; a
            name or file for `load_predictor`; or a predictor for unit noise.
        segment: forecast each stretch of this many steps with a fit to the one before, from the second on
            (Aronsson 2011, section 8.2).
        pilots: [period, input, tone], where the recording is the sum of several inputs' pilots.
        channel: their true channels [frame, rx, input, time, tone], which only score the forecasts.
    """
    y, observed = as_series(recording, antennas)
    length, first = len(observed), segment or len(observed) // 2
    _check_sizes(recording.name, length, steps, segment)
    if model is not None and (segment or pilots is not None):
        raise InputError("segments and superimposed pilots need the fitted predictor")
    if observed[: first - steps].sum() < FEWEST_STEPS:
        raise InputError(f"{recording.name}: too many of its first {first} steps are lost or zero for a fit")
    scale = channel_power(y[:, :first][:, observed[:first]]) ** 0.5
    series = Series(y / scale, observed, recording.positions().double(), pilots)
    noise_var = series.stretch(0, first).noise_var()
    if model is None:
        found = _by_segment(series, first, segment or length, steps, fit)
    else:
        found = Fitted(*(x[:, first - steps : -steps] for x in _given(series, model, steps, noise_var)))

    later = series.stretch(first, length)
    truth = torch.where(later.observed[:, None], later.y, torch.nan)
    forecast, held = ((later.sent(0) * x).sum(dim=2) for x in (found.channel, found.held))
    errors = {
        "nmse_db": abs2(forecast - later.y),
        "hold_nmse_db": abs2(held - later.y),
        "nmse_predicted_db": found.variance,
    }
    if pilots is None:
        errors["nmse_model_db"] = found.model_var[:, :, 0] + found.noise_var[..., None]
    figures = {
        "format": FORECAST_FORMAT,
        "file": recording.name,
        "steps": steps,
        **_scores(errors, later.y, later.observed),
        "model_share": float(found.model_share.mean()),
        "noise_db": decibels(noise_var),
        "scale": scale,
        "first_step": first,
        "num_steps": length - first,
        "num_lost": int((~later.observed).sum()),
    }
    if segment:
        which = torch.arange(length - first) // segment
        figures["segments"] = [
            {"first_step": first + i * segment, **_scores(errors, later.y, later.observed & (which == i))}
            for i in which[later.observed].unique().tolist()
        ]
    if pilots is None:
        return Trial(figures, truth, forecast, found.variance, held)
    if channel is not None:
        channel = channel[:, :antennas].flatten(0, 1).transpose(1, 2)[:, first:] / scale
    figures["inputs"] = _inputs(found, channel, later.observed)
    return Trial(figures, truth, forecast, found.variance, held, Forecast(found.channel, found.model_var))


def _check_sizes(name: str, length: int, steps: int, segment: int | None) -> None:
    least = max(MIN_STEPS, 8 * steps)
    if length < least or steps < 1:
        raise InputError(
            f"{name}: the series is too short: {steps} steps ahead need at least "
            f"{least} steps in a row, and it has {length}"
        )
    if segment is not None and not least // 2 <= segment < length:
        raise InputError(f"{name}: a segment must have {least // 2} to {length - 1} steps, got {segment}")


def _by_segment(series: Series, first: int, segment: int, steps: int, fit: dict[str, Any]) -> Fitted:
    """Entry t concerns step `first` + t. Each fit ends where its first forecast is made."""
    # Tones that carry nothing would dilute the noise level.
    used = series.y.flatten(0, 1).any(dim=0) if series.pilots is None else series.positions.isfinite()
    series, parts, start = series._replace(y=series.y[..., used], positions=series.positions[used]), [], 0
    for begin in range(first, len(series.observed), segment):
        # After a long pause, the last segment that could be fitted serves again.
        if series.observed[begin - first : begin - steps].sum() >= FEWEST_STEPS:
            start = begin - first
        found = forecast_fitted(series.stretch(start, begin + segment), first - steps + 1, steps, **fit)
        parts.append([x[:, begin - start - steps : -steps].clone() for x in found])
    *by_tone, noise_var, share = (torch.cat(part, dim=1) for part in zip(*parts))
    filled = (x.new_zeros(*x.shape[:-1], len(used)).masked_scatter(used, x) for x in by_tone)
    return Fitted._make([*filled, noise_var, share])


def _given(series: Series, model: Model, steps: int, noise_var: float) -> Fitted:
    """The forecasts of a stored model, as they are."""
    y, observed = series.y, series.observed
    if isinstance(model, Prior):
        if model.num_tones != y.shape[2]:
            raise InputError(f"the prior has {model.num_tones} tones, and the recording has {y.shape[2]}")
        channel, variance = forecast_components(model, steps, noise_var, y, observed)
    elif isinstance(model, str):
        channel, variance = load_predictor(model, steps, noise_var)(y, observed)
    else:
        channel, variance = model(y / noise_var**0.5, observed)
        channel, variance = channel * noise_var**0.5, variance * noise_var
    held, ones = hold_forecast(y, observed)[:, :, None], torch.ones(y.shape[:2])
    return Fitted(channel, variance, held, variance[:, :, 0] + noise_var, noise_var * ones, ones)


def _scores(errors: dict[str, Tensor], truth: Tensor, counted: Tensor) -> dict[str, float]:
    power = abs2(truth[:, counted]).sum()
    found = {name: decibels(max(float(x[:, counted].sum() / power), 1e-30)) for name, x in errors.items()}
    return {**found, "gain_db": found["hold_nmse_db"] - found["nmse_db"]}


def _inputs(found: Fitted, channel: Tensor | None, observed: Tensor) -> list[dict[str, float]]:
    rows = []
    for i, (forecast, variance, held) in enumerate(zip(*(x.unbind(2) for x in found[:3]))):
        power = float((abs2(forecast) + variance).mean())
        rows.append({"power_db": decibels(power), "nmse_model_db": decibels(float(variance.mean()) / power)})
        if channel is not None:
            truth = channel[:, :, i]
            errors = {"nmse_db": abs2(forecast - truth), "hold_nmse_db": abs2(held - truth)}
            rows[-1] |= _scores(errors, truth, observed)
    return rows
