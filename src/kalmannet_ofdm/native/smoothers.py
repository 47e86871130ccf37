"""The operators behind `kalman_filter`, `kalman_smoother`, `update` and `smooth_first_order`."""

from torch import Tensor

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.native.library import call, complex_type, operator, real_type


def _moments(information: Tensor, states: int, shared: bool, covariance: bool) -> tuple[Tensor, Tensor]:
    frames, steps, _, columns = information.shape
    shape = [1 if shared else frames, steps, states, states] if covariance else [0]
    return information.new_empty(frames, steps, states, columns), information.new_empty(shape)


def _is_shared(*matrices: Tensor) -> bool:
    return all(x.shape[0] == 1 for x in matrices)


def _kalman_outputs(
    model: list[Tensor],
    precision: Tensor,
    information: Tensor,
    states: int,
    smooth: bool,
    covariance: bool,
    likelihood: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    mean, cov = _moments(information, states, _is_shared(precision, model[0], model[1], model[3]), covariance)
    return (
        mean,
        cov,
        information.new_empty(information.shape[0] if likelihood else 0, dtype=real_type(information)),
    )


@operator(
    "(Tensor[] model, Tensor precision, Tensor information, int states, bool smooth, bool covariance, "
    "bool likelihood) -> (Tensor, Tensor, Tensor)",
    _kalman_outputs,
)
def kalman(
    model: list[Tensor],
    precision: Tensor,
    information: Tensor,
    states: int,
    smooth: bool,
    covariance: bool,
    likelihood: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """The parts of an `Estimate`, for the parts of a `StateSpace`. One that is not wanted is empty."""
    transition, process_cov, initial_mean, initial_cov = model
    frames, steps, r, columns = information.shape
    n, dtype = initial_cov.shape[2], complex_type(information)
    height, width = transition.shape[1:]
    is_valid = (width == 1 and height == n) or (height == width and n % width == 0)
    if not (is_valid and 0 < states <= n and r <= n):
        raise InputError(f"a transition of {list(transition.shape)} or the evidence does not fit {n} states")
    outputs = _kalman_outputs(model, precision, information, states, smooth, covariance, likelihood)
    inputs = [
        (transition.unsqueeze(1), dtype, (frames, 1, height, width)),
        (process_cov.unsqueeze(1), dtype, (frames, 1, n, n)),
        (initial_mean.unsqueeze(1), dtype, (frames, 1, n, columns)),
        (initial_cov.unsqueeze(1), dtype, (frames, 1, n, n)),
        (precision, dtype, (frames, steps, r, r)),
        (information, dtype, information.shape),
    ]
    shared = _is_shared(precision, transition, process_cov, initial_cov)
    call("kalman", inputs, [*outputs, None], [shared, smooth])
    return outputs


def _update_outputs(mean: Tensor, cov: Tensor, precision: Tensor, information: Tensor) -> tuple[Tensor, ...]:
    (frames, r, columns), n = information.shape, cov.shape[2]
    return tuple(cov.new_empty(frames, *shape) for shape in ((n, columns), (n, n), (r, n + columns + r)))


@operator(
    "(Tensor mean, Tensor cov, Tensor precision, Tensor information) -> (Tensor, Tensor, Tensor)",
    _update_outputs,
)
def update(mean: Tensor, cov: Tensor, precision: Tensor, information: Tensor) -> tuple[Tensor, ...]:
    """The new mean and covariance, and the X of `condition`. Each argument has one batch axis."""
    (frames, r, columns), n, dtype = information.shape, cov.shape[2], complex_type(information)
    if r > n:
        raise InputError(f"evidence on {r} states does not fit a belief about {n}")
    outputs = _update_outputs(mean, cov, precision, information)
    new_mean, new_cov, terms = (x.unsqueeze(1) for x in outputs)
    inputs = [
        (None, dtype, ()),
        (None, dtype, ()),
        (mean.unsqueeze(1), dtype, (frames, 1, n, columns)),
        (cov.unsqueeze(1), dtype, (frames, 1, n, n)),
        (precision.unsqueeze(1), dtype, (frames, 1, r, r)),
        (information.unsqueeze(1), dtype, (frames, 1, r, columns)),
    ]
    call("kalman", inputs, [new_mean, new_cov, None, terms], [False, False])
    return outputs


def _first_order_outputs(
    alpha: Tensor, precision: Tensor, information: Tensor, covariance: bool
) -> tuple[Tensor, Tensor]:
    return _moments(information, information.shape[2], _is_shared(precision), covariance)


@operator(
    "(Tensor alpha, Tensor precision, Tensor information, bool covariance) -> (Tensor, Tensor)",
    _first_order_outputs,
)
def first_order(
    alpha: Tensor, precision: Tensor, information: Tensor, covariance: bool
) -> tuple[Tensor, Tensor]:
    """The means, and the covariances or an empty tensor."""
    (frames, steps, n, _), dtype = information.shape, complex_type(information)
    outputs = _first_order_outputs(alpha, precision, information, covariance)
    inputs = [
        (alpha.reshape(-1), dtype, (1,)),
        (precision, dtype, (frames, steps, n, n)),
        (information, dtype, information.shape),
    ]
    call("first_order", inputs, outputs, [_is_shared(precision)])
    return outputs
