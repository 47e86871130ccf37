"""TorchScript: the receiver's own code, with its checks and its early stop."""

import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm.export.examples import as_taken, example
from kalmannet_ofdm.export.tracing import Traced
from kalmannet_ofdm.export.warm_start import NOISE_VAR, WarmStarting, script_warm
from kalmannet_ofdm.prediction.predictor import Forecast, Predictor, PredictorState
from kalmannet_ofdm.receivers.base import Receiver, required_noise
from kalmannet_ofdm.receivers.blocks import BlockReceiver
from kalmannet_ofdm.receivers.continuous import ContinuousReceiver
from kalmannet_ofdm.receivers.plain import ModuleReceiver
from kalmannet_ofdm.receivers.stream import StreamingReceiver
from kalmannet_ofdm.receivers.stream_state import from_tensors, to_tensors


def _warn_of_gradient(y: Tensor) -> None:
    if y.requires_grad and torch.is_grad_enabled():
        warnings.warn("an exported module is for inference: its outputs carry no gradient", stacklevel=1)


class _Scripted(WarmStarting):
    """Gives no gradients, since those of scripted complex code are wrong from its second call on.

    It returns bare tuples, since a named one would tie the file to this package. TorchScript fixes
    a method's signature, so each way to call has a subclass.
    """


class _ScriptedReceiver(_Scripted):
    __constants__ = ("is_blind",)

    def __init__(self, receiver: Receiver | Traced):
        super().__init__(receiver)
        self.is_blind = receiver.finds_levels

    def forward(
        self, y: Tensor, noise_var: Tensor | float | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        _warn_of_gradient(y)
        with torch.no_grad():
            # A subclass may have kept a `forward` that needs the noise.
            if self.is_blind:
                llr, channel, channel_var = self.receiver(y, noise_var, pilots)
            else:
                llr, channel, channel_var = self.receiver(y, required_noise(noise_var), pilots)
        return llr, channel, channel_var


class _ScriptedBlocks(_Scripted):
    def forward(
        self, y: Tensor, noise_var: Tensor | float | None = None, pilots: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            bits, passed = self.receiver(y, noise_var, pilots)
        return bits, passed


class _ScriptedContinuous(_Scripted):
    def forward(
        self,
        y: Tensor,
        noise_var: Tensor | float | None = None,
        state: list[Tensor] | None = None,
        pilots: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        _warn_of_gradient(y)
        with torch.no_grad():
            found, kept = self.receiver(y, noise_var, state, pilots)
        return found.llr, found.channel, found.channel_var, kept


class _ScriptedStream(_Scripted):
    def forward(
        self,
        y: Tensor,
        noise_var: Tensor | float | None = None,
        state: list[Tensor] | None = None,
        pilots: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        _warn_of_gradient(y)
        with torch.no_grad():
            found, kept = self.receiver(y, noise_var, None if state is None else from_tensors(state), pilots)
        return found.llr, found.channel, found.channel_var, to_tensors(kept)

    @torch.jit.export
    def finish(self, state: list[Tensor]) -> list[tuple[Tensor, Tensor, Tensor]]:
        with torch.no_grad():
            blocks = self.receiver.remaining(from_tensors(state))
        return [(found.llr, found.channel, found.channel_var) for found in blocks]


class _ScriptedPredictor(nn.Module):
    """Gives no gradients, for the same reason."""

    def __init__(self, predictor: nn.Module):
        super().__init__()
        self.predictor = predictor

    def forward(self, y: Tensor, observed: Tensor | None = None) -> Forecast:
        _warn_of_gradient(y)
        with torch.no_grad():
            forecast = self.predictor(y, observed)
        return forecast


class _ScriptedStreamPredictor(_ScriptedPredictor):
    if TYPE_CHECKING:
        predictor: Predictor

    @torch.jit.export
    def start(self, batch: int = 1, shared: bool = True) -> PredictorState:
        return self.predictor.start(batch, shared)

    @torch.jit.export
    def step(
        self, y: Tensor, state: PredictorState, observed: Tensor | None = None
    ) -> tuple[Forecast, PredictorState]:
        _warn_of_gradient(y)
        with torch.no_grad():
            result = self.predictor.step(y, state, observed)
        return result


_HOLDERS: dict[type, type[_Scripted]] = {
    BlockReceiver: _ScriptedBlocks,
    ContinuousReceiver: _ScriptedContinuous,
    StreamingReceiver: _ScriptedStream,
}


def _frame(receiver: Any) -> Tensor:
    return example(receiver, 1, noise=NOISE_VAR)[0]


def scripted(module: nn.Module) -> Any:
    """A receiver of any kind or a predictor, in evaluation mode, so that it can be frozen. It is used up."""
    for kind, wrapper in _HOLDERS.items():
        if isinstance(module, kind):
            return script_warm(wrapper(module), as_taken(module, _frame(module.receiver)))
    if not isinstance(module, Receiver):
        predictor = _ScriptedStreamPredictor if isinstance(module, Predictor) else _ScriptedPredictor
        return torch.jit.script(predictor(module).eval())
    y = _frame(module)
    if not isinstance(module, ModuleReceiver):
        try:
            return script_warm(_ScriptedReceiver(module), y)
        except (RuntimeError, OSError, torch.jit.frontend.FrontendError):
            # Our own parts must script. OSError is a class whose source cannot be found.
            if all(
                type(part).__module__.startswith(("kalmannet_ofdm.", "torch.")) for part in module.modules()
            ):
                raise
    return script_warm(_ScriptedReceiver(Traced(module)), y)
