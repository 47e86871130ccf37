"""Channel prediction: fading models, predictors, their analysis, pilots and link adaptation.

"Aronsson 2011" is D. Aronsson, Channel Estimation and Prediction for MIMO OFDM Systems, PhD thesis, Uppsala.
"""

from kalmannet_ofdm.prediction import pilots
from kalmannet_ofdm.prediction.adaptation import predicted_ber, snr_density, uncoded_thresholds
from kalmannet_ofdm.prediction.analysis import Analysis, PowerSplit, tolerable_nmse_db
from kalmannet_ofdm.prediction.cost import operation_count
from kalmannet_ofdm.prediction.fading import Fading
from kalmannet_ofdm.prediction.learned import LearnedPredictor
from kalmannet_ofdm.prediction.predictor import Forecast, Predictor, PredictorState, power_forecast
from kalmannet_ofdm.prediction.rates import RateSelector, block_snr, mutual_information
from kalmannet_ofdm.prediction.sampling import sample_channel, sample_forecasts, surrogate_forecast
from kalmannet_ofdm.prediction.wide import WideBandPredictor

__all__ = [
    "Analysis",
    "Fading",
    "Forecast",
    "LearnedPredictor",
    "PowerSplit",
    "Predictor",
    "PredictorState",
    "RateSelector",
    "WideBandPredictor",
    "block_snr",
    "mutual_information",
    "operation_count",
    "pilots",
    "power_forecast",
    "predicted_ber",
    "sample_channel",
    "sample_forecasts",
    "snr_density",
    "surrogate_forecast",
    "tolerable_nmse_db",
    "uncoded_thresholds",
]
