"""Multi-user reception. Users hold disjoint tones, so each is a frame of its own band."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._tensors import from_pairs
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.phy.detector import Observation
from kalmannet_ofdm.phy.grid import Grid
from kalmannet_ofdm.priors.prior import Prior
from kalmannet_ofdm.receivers.base import Receiver, Reception
from kalmannet_ofdm.receivers.oracles import Oracle, Truth


def band_grid(grid: Grid, tones: list[int]) -> Grid:
    """The single-user grid that consists of `tones`."""
    return grid.replace(
        num_tones=len(tones),
        subcarriers=(grid.frequencies()[tones] / grid.subcarrier_spacing_hz).tolist(),
        pilots=grid.pilot_mask()[:, tones],
        null_tones=(),
        users=None,
    )


class _Group(nn.Module):
    """Users with the same layout and prior, which one receiver takes as a batch."""

    tones: Tensor

    def __init__(self, receiver: Receiver, tones: list[list[int]]):
        super().__init__()
        self.receiver = receiver
        self.register_buffer("tones", torch.tensor(tones), persistent=False)

    def _as_frames(self, x: Tensor, frames: int) -> Tensor:
        """[frame or 1, ..., tone] → [frame·user, ..., tone of the band]."""
        bands = x.index_select(-1, self.tones.flatten()).unflatten(-1, list(self.tones.shape))
        return bands.expand([frames] + list(bands.shape[1:])).movedim(-2, 1).flatten(0, 1)

    def _as_tones(self, x: Tensor) -> Tensor:
        return x.unflatten(0, [-1, self.tones.shape[0]]).movedim(1, -2).flatten(-2)

    def forward(self, seen: Observation, every_stage: bool) -> list[Reception]:
        return [
            self.rejoin(stage) for stage in self.receiver.receive(self.split(seen), every_stage)
        ]

    def split(self, seen: Observation) -> Observation:
        frames, users, noise = seen.y.shape[0], self.tones.shape[0], seen.noise
        if noise.shape[2] > 1:
            noise = self._as_frames(noise, frames)
        elif noise.shape[0] != 1:
            noise = noise.repeat_interleave(users, dim=0)
        y, pilots = self._as_frames(seen.y, frames), self._as_frames(seen.pilots, frames)
        return Observation(y, noise, pilots, self.receiver.detector.data)

    def rejoin(self, found: Reception) -> Reception:
        llr = found.llr.unflatten(0, [-1, self.tones.shape[0]]).flatten(1)
        return Reception(llr, self._as_tones(found.channel), self._as_tones(found.channel_var))


class MultiUserReceiver(Receiver):
    """Runs `build(band_grid, band_prior)` on each user of a grid, in the band's own eigenbasis.

    Args:
        grid: a grid with `users`.
        prior: any user's channel over the whole grid.
        build: makes the single-user receiver, such as `KalmanReceiver`.
        rank: eigenvectors a band; by default all but 1e-5 of its power.
    """

    bit_order: Tensor
    tone_index: Tensor

    def __init__(
        self,
        grid: Grid,
        prior: Prior,
        build: Callable[[Grid, Prior], Receiver],
        rank: int | None = None,
    ):
        super().__init__(grid, prior.basis.dtype)
        prior.check(grid)
        tones, bits = grid.user_tones(), grid.user_bits()
        groups = group_users(grid, prior)
        self.groups = nn.ModuleList(
            _Group(
                build(band_grid(grid, tones[users[0]]), prior.on_tones(tones[users[0]], rank)),
                [tones[u] for u in users],
            )
            for users in groups
        )
        order = [user for users in groups for user in users]
        self.register_buffer(
            "bit_order", torch.cat([bits[u] for u in order]).argsort(), persistent=False
        )
        self.register_buffer(
            "tone_index", torch.tensor([k for u in order for k in tones[u]]), persistent=False
        )
        self.to(prior.basis.device, prior.basis.dtype)

    def receive(self, seen: Observation, every_stage: bool) -> list[Reception]:
        results: list[list[Reception]] = []
        for group in self.groups:
            results.append(group(seen, every_stage))
        count = min([len(r) for r in results])  # noqa: C419
        return [self.merge([r[stage - count] for r in results]) for stage in range(count)]

    def merge(self, parts: list[Reception]) -> Reception:
        """One result on the whole grid from those of the groups; unused tones are zero."""
        llr = torch.cat([p.llr for p in parts], dim=1).index_select(1, self.bit_order)
        return Reception(
            llr,
            self._place([p.channel for p in parts]),
            self._place([p.channel_var for p in parts]),
        )

    def _place(self, bands: list[Tensor]) -> Tensor:
        joined = torch.cat(bands, dim=-1)
        whole = joined.new_zeros(list(joined.shape[:-1]) + [self.detector.shape[2]])
        return whole.index_copy(-1, self.tone_index, joined)


class _MultiUserOracle(Oracle):
    """Shows each user's oracle that user's bits."""

    def __init__(self, users: MultiUserReceiver):
        super().__init__(users.grid, users.detector.pilots.dtype)
        self.users = users
        self.to(users.detector.pilots.device, users.detector.pilots.dtype)

    def consult(self, seen: Observation, truth: Truth) -> Reception:
        bits = None if truth.bits is None else truth.bits[:, self.users.bit_order.argsort()]
        parts = []
        groups: Any = self.users.groups
        for group in groups:
            own = None
            if bits is not None:
                count = len(group.tones) * group.receiver.grid.num_bits
                own, bits = (
                    bits[:, :count].reshape(len(bits) * len(group.tones), -1),
                    bits[:, count:],
                )
            parts.append(group.rejoin(group.receiver.consult(group.split(seen), Truth(bits=own))))
        return self.users.merge(parts)


def for_users(
    grid: Grid, prior: Prior, build: Callable[[Grid, Prior], Receiver], rank: int | None
) -> Receiver:
    """`MultiUserReceiver`, which stays an oracle if `build` makes one."""
    receiver = MultiUserReceiver(grid, prior, build, rank)
    is_oracle = any(isinstance(module, Oracle) for module in receiver.modules())
    return _MultiUserOracle(receiver) if is_oracle else receiver


def group_users(grid: Grid, prior: Prior) -> list[list[int]]:
    """Users that can share a receiver: shifted copies of one allocation, under a stationary prior."""
    mask, frequencies, basis = (
        grid.pilot_mask(),
        grid.frequencies(),
        from_pairs(prior.basis.detach().cpu()),
    )
    mean = (
        torch.zeros(grid.num_tones) if prior.mean is None else prior.parts()["mean"].detach().cpu()
    )

    def describe(tones: list[int]) -> list[Tensor]:
        offsets = (frequencies[tones] - frequencies[tones[0]]) / grid.subcarrier_spacing_hz
        return [
            mask[:, tones].float(),
            offsets,
            basis[tones] @ basis[tones].mH,
            mean[..., tones],
            prior.residual.detach().cpu()[tones],
        ]

    bands = [describe(tones) for tones in grid.user_tones()]
    groups: list[list[int]] = []
    for user, band in enumerate(bands):
        for users in groups:
            if all(
                a.shape == b.shape and torch.allclose(a, b, atol=1e-5)
                for a, b in zip(band, bands[users[0]])
            ):
                users.append(user)
                break
        else:
            groups.append([user])
    return groups


def single_user(receiver: nn.Module) -> nn.Module:
    """The one receiver that serves all users, or `receiver` itself on a grid without users."""
    if not isinstance(receiver, MultiUserReceiver):
        return receiver
    if len(receiver.groups) > 1:
        raise InputError("training needs users whose bands are shifted copies of one another")
    return receiver.get_submodule("groups.0.receiver")
