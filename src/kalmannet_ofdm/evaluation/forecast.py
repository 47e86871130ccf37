"""Forecasting the second half of a measured channel from its first half."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from kalmannet_ofdm._tensors import abs2
from kalmannet_ofdm.channels.recordings import Recording, as_series
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.evaluation.metrics import decibels
from kalmannet_ofdm.io.checkpoint import load_predictor
from kalmannet_ofdm.prediction.fading import Fading
from kalmannet_ofdm.prediction.predictor import Predictor, hold_forecast
from kalmannet_ofdm.priors import acquisition
from kalmannet_ofdm.priors.prior import Prior

FORECAST_FORMAT = 1
MIN_STEPS = 64
_MAX_STATES = 256


class Trial(NamedTuple):
    """The second half, each [link, step, tone] at the time that is forecast. Lost steps are NaN."""

    figures: dict[str, Any]  # what results.json holds
    truth: Tensor
    forecast: Tensor
    variance: Tensor  # of the forecast's distance from the measurement, which has noise too
    held: Tensor


def fit_fading(
    series: Tensor, observed: Tensor, positions: Tensor, noise_var: float, steps: int, **fit: Any
) -> Fading:
    """A model of the last stationary stretch of `series` [link, time, tone].

    `fit` takes `order`, `method` and `stride` of `fit_poles`. By default the order is 2, and the
    stride is `steps` unless the channel decorrelates sooner.
    """
    start = acquisition.last_change(hold_forecast(series, observed), margin=max(64, 8 * steps))
    series, observed = series[:, start:], observed[start:]
    fit = {"order": 2, "stride": acquisition.safe_stride(series, steps), **fit}
    pooled = series[..., :: -(-series.shape[2] // 32)]
    poles = acquisition.fit_poles(pooled, noise_var=noise_var, observed=observed, **fit)
    covariance = acquisition.frequency_covariance(series[:, observed], noise_var, positions)
    powers, vectors = torch.linalg.eigh(covariance)
    kept = max(1, _MAX_STATES // len(poles))
    fading = Fading.by_tap(poles, powers[-kept:].clamp(min=1e-12), vectors[:, -kept:])
    return fading._replace(residual=(abs2(vectors[:, :-kept]) @ powers[:-kept].clamp(min=0))[None])


@torch.no_grad()
def forecast_recording(
    recording: Recording,
    steps: int,
    model: Prior | str | nn.Module | None = None,
    antennas: int = 1,
    **fit: Any,
) -> Trial:
    """Predict `steps` ahead over the second half, beside holding the last value.

    `model` is None to fit one to the first half (see `fit_fading`), a prior, a name or file for
    `load_predictor`, or a predictor for unit noise. The scale and the noise level always come
    from the first half.
    """
    series, observed = as_series(recording, antennas)
    length, half = series.shape[1], series.shape[1] // 2
    if length < MIN_STEPS or not 1 <= steps <= length // 8:
        raise InputError(
            f"{recording.name}: the series is too short: {steps} steps ahead need at least "
            f"{max(MIN_STEPS, 8 * steps)} steps in a row, and it has {length}"
        )
    series = series / acquisition.channel_power(series[:, :half][:, observed[:half]]) ** 0.5
    noise_var = max(acquisition.noise_power(series[:, :half], observed[:half]), 1e-7)
    predictor: nn.Module
    unit = 1.0
    if model is None:
        first = (series[:, :half], observed[:half], recording.positions())
        predictor = Predictor(fit_fading(*first, noise_var, steps, **fit), steps, noise_var)
    elif isinstance(model, Prior):
        if model.num_tones != series.shape[2]:
            raise InputError(
                f"the prior has {model.num_tones} tones, and {recording.name} has {series.shape[2]}"
            )
        predictor = Predictor(model, steps, noise_var)
    elif isinstance(model, str):
        predictor = load_predictor(model, steps, noise_var)
    else:
        predictor, unit = model, noise_var**0.5
    channel, variance = (x[:, half - steps : -steps, 0] for x in predictor(series / unit, observed))
    channel, variance = channel * unit, variance * unit**2 + noise_var
    held, truth, seen = (
        hold_forecast(series, observed)[:, half - steps : -steps],
        series[:, half:],
        observed[half:],
    )

    def nmse_db(error: Tensor) -> float:
        return decibels(max(float(error[:, seen].sum() / abs2(truth).sum()), 1e-30))

    ours, holding = nmse_db(abs2(channel - truth)), nmse_db(abs2(held - truth))
    figures = {
        "format": FORECAST_FORMAT,
        "file": recording.name,
        "steps": steps,
        "nmse_db": ours,
        "hold_nmse_db": holding,
        "gain_db": holding - ours,
        "nmse_predicted_db": nmse_db(variance),
        "noise_db": decibels(noise_var),
        "first_step": half,
        "num_steps": length - half,
        "num_lost": int((~seen).sum()),
    }
    return Trial(figures, torch.where(seen[:, None], truth, torch.nan), channel, variance, held)
