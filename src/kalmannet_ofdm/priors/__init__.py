"""What a receiver believes: a basis over frequency, AR dynamics over time, and their fitting."""

from kalmannet_ofdm.priors.acquisition import channel_power, fit_poles, frequency_covariance, noise_power
from kalmannet_ofdm.priors.dynamics import yule_walker
from kalmannet_ofdm.priors.fitting import fit_prior
from kalmannet_ofdm.priors.poles import flat_poles, jakes_poles, placed_poles, reflection_from_poles
from kalmannet_ofdm.priors.prior import Prior

__all__ = [
    "Prior",
    "channel_power",
    "fit_poles",
    "fit_prior",
    "flat_poles",
    "frequency_covariance",
    "jakes_poles",
    "noise_power",
    "placed_poles",
    "reflection_from_poles",
    "yule_walker",
]
