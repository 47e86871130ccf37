"""Batched, complex, differentiable Kalman inference: pure functions on tensors."""

from kalmannet_ofdm.kalman.filter import Gaussian, StateSpace, predict, update
from kalmannet_ofdm.kalman.imm import Mixture, Modes, imm_filter, imm_predict, imm_update, log_switch_matrix
from kalmannet_ofdm.kalman.smoother import Estimate, kalman_filter, kalman_smoother
from kalmannet_ofdm.kalman.steady import steady_state

__all__ = [
    "Estimate",
    "Gaussian",
    "Mixture",
    "Modes",
    "StateSpace",
    "imm_filter",
    "imm_predict",
    "imm_update",
    "kalman_filter",
    "kalman_smoother",
    "log_switch_matrix",
    "predict",
    "steady_state",
    "update",
]
