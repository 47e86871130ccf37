"""Batched Viterbi and BCJR decoding of a feed-forward convolutional code.

The state holds the last `memory` inputs, the newest in its top bit, so states 2i and 2i + 1 both
lead to i and to i + S/2. These butterflies make each step a reshape, with no gather.
"""

import torch
from torch import Tensor, nn


class Trellis(nn.Module):
    """A rate-1/n code that starts and ends in the zero state. LLRs are log P(1)/P(0)."""

    outputs: Tensor
    taps: Tensor

    def __init__(self, generators: tuple[int, ...] = (0o133, 0o171)):
        super().__init__()
        self.memory = max(generators).bit_length() - 1
        self.num_states = 1 << self.memory
        self.num_outputs = len(generators)
        # Branch b = input·S + state is the shift register's content.
        outputs = [[(b & g).bit_count() % 2 for g in generators] for b in range(2 << self.memory)]
        taps = [[(g >> i) & 1 for i in range(self.memory + 1)] for g in generators]
        self.register_buffer("outputs", torch.tensor(outputs).float(), persistent=False)
        self.register_buffer("taps", torch.tensor(taps, dtype=torch.uint8), persistent=False)

    def encode(self, bits: Tensor) -> Tensor:
        """[frame, step] → uint8 [frame, step·n]. The caller appends the zeros that terminate."""
        padded = nn.functional.pad(bits.to(torch.uint8), [self.memory, 0])
        windows = padded.unfold(1, self.memory + 1, 1).unsqueeze(2)
        return ((windows * self.taps).sum(dim=-1, dtype=torch.uint8) % 2).flatten(1)

    def _steps(self, llr: Tensor) -> Tensor:
        """[frame, step·n] → [step, n, frame]; frames go last, where a CPU vectorises."""
        return llr.T.unflatten(0, [-1, self.num_outputs]).contiguous()

    def _start(self, llr: Tensor) -> Tensor:
        state = torch.arange(self.num_states, device=llr.device).unsqueeze(1)
        return (state > 0).to(llr.dtype).expand(-1, llr.shape[0]) * -1e9

    def _branches(self, step: Tensor) -> Tensor:
        """Log weights [input, state, frame] of one step's LLRs [n, frame]."""
        return (self.outputs.to(step.dtype) @ step).unflatten(0, [2, self.num_states])

    def viterbi(self, llr: Tensor, terminated: bool = True) -> Tensor:
        """The likeliest inputs, uint8 [frame, step], from coded-bit `llr` [frame, step·n]."""
        metric = self._start(llr)
        choices: list[Tensor] = []
        for step in self._steps(llr.detach()).unbind(0):
            even, odd = (metric + self._branches(step)).reshape(self.num_states, 2, -1).unbind(1)
            choices.append(odd > even)
            metric = torch.maximum(even, odd)
            metric = metric - metric[:1]
        state = metric.argmax(dim=0, keepdim=True)
        if terminated:
            state = torch.zeros_like(state)
        states: list[Tensor] = []
        for t in range(len(choices) - 1, -1, -1):
            states.append(state)
            state = (2 * state + choices[t].gather(0, state)) % self.num_states
        return (self.num_states // 2 <= torch.cat(states).flip(0).T).to(torch.uint8)

    def extrinsic(self, llr: Tensor) -> Tensor:
        """What the code says of each coded bit beyond its own `llr`, [frame, step·n]."""
        # Bounded inputs keep the decoder's saturation from turning the difference's sign.
        llr = llr.clamp(-30.0, 30.0)
        return self.bcjr(llr)[1] - llr

    def bcjr(self, llr: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior LLRs of the inputs [frame, step] and of the coded bits [frame, step·n].

        Exact log-MAP (Bahl, Cocke, Jelinek and Raviv 1974). Magnitudes saturate near 60, far beyond
        any error rate of interest.
        """
        steps = self._steps(llr).unbind(0)
        forward = [self._start(llr)]
        for step in steps[:-1]:
            even, odd = (forward[-1] + self._branches(step)).reshape(self.num_states, 2, -1).unbind(1)
            metric = torch.logaddexp(even, odd)
            forward.append(metric - metric.detach().amax(dim=0))

        inputs = (torch.arange(2 * self.num_states, device=llr.device) >= self.num_states).unsqueeze(1)
        ones = torch.cat([inputs.to(llr.dtype), self.outputs.to(llr.dtype)], dim=1).T
        selectors = torch.cat([ones, 1 - ones])
        backward = self._start(llr)
        totals: list[Tensor] = []
        for t in range(len(steps) - 1, -1, -1):
            branches = self._branches(steps[t]).reshape(self.num_states, 2, -1)
            ahead = (branches + backward.unsqueeze(1)).reshape(2, self.num_states, -1)
            joint = (ahead + forward[t]).flatten(0, 1)
            totals.append(selectors @ (joint - joint.detach().amax(dim=0)).clamp(min=-65.0).exp())
            backward = torch.logaddexp(ahead[0], ahead[1])
            backward = backward - backward.detach().amax(dim=0)
        one, zero = torch.stack(totals).flip(0).log().chunk(2, dim=1)
        posterior = (one - zero).permute(2, 0, 1)
        return posterior[..., 0], posterior[..., 1:].flatten(1)
