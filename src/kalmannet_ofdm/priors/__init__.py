"""What a receiver believes: a basis over frequency, AR dynamics over time, and their fitting."""

from kalmannet_ofdm.priors.dynamics import yule_walker
from kalmannet_ofdm.priors.fitting import fit_prior
from kalmannet_ofdm.priors.prior import Prior

__all__ = ["Prior", "fit_prior", "yule_walker"]
