"""Batched, complex, differentiable Kalman inference: pure functions on tensors."""

from kalmannet_ofdm.kalman.filter import Gaussian, StateSpace, predict, update
from kalmannet_ofdm.kalman.smoother import Estimate, kalman_filter, kalman_smoother

__all__ = [
    "Estimate",
    "Gaussian",
    "StateSpace",
    "kalman_filter",
    "kalman_smoother",
    "predict",
    "update",
]
