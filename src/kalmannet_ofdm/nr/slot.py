"""The receiver of a base station: any grants on a carrier, different in every slot."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from kalmannet_ofdm._base.arrays import accepts_arrays, from_numpy
from kalmannet_ofdm._base.precision import full_precision
from kalmannet_ofdm._base.tensors import has_values
from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.io.files import PathLike
from kalmannet_ofdm.nr.chain import Chain, GrantResult
from kalmannet_ofdm.nr.effort import effort_of, real_type
from kalmannet_ofdm.phy.detection.observation import check_samples, noise_levels
from kalmannet_ofdm.phy.fec.ldpc import COLUMNS
from kalmannet_ofdm.phy.nr.allocation import Allocation, allocate, cells_of, cut, sharing
from kalmannet_ofdm.phy.nr.grant import Grant


class SlotReceiver(nn.Module):
    """From a slot and its grants to transport blocks. Grants on the same cells are detected jointly.

    A first try smooths the DMRS, and only slots that fail it get the loop. Nothing is kept between
    calls but what was built for the last `max_shapes` shapes of grants. A shape is their size, DMRS, ports
    and modulation; the slot, identities, code and place on the carrier may change freely.

    Args:
        turbo: the decoder's extrinsic LLRs feed the detector and the estimator in every turn.
        decoder: the LDPC schedule, `layered` or `flooding`.
        receiver: the loop, as a name or a checkpoint for `load_receiver`; None leaves the first try alone.
            Others than `auto` need the noise variance, and expect unit channel power.
        first_try: by default there is one before `auto`, unless a part of that is handed in.
        num_bp_iter: LDPC iterations in the first try, and as many in the loop. `turbo` divides those
            among `iterations` + 1 calls, rounding down.
        min_sum_offset: decode by offset min-sum in place of sum-product.
        precision: `single` or `double`.
        device: where samples are taken to; by default they stay where they are.
        options: for `load_receiver`, such as `interference=True` or `iterations`.
    """

    _like: Tensor

    def __init__(
        self,
        turbo: bool = True,
        decoder: str = "layered",
        *,
        receiver: PathLike | None = "auto",
        first_try: bool | None = None,
        num_bp_iter: int = 20,
        min_sum_offset: float | None = None,
        max_shapes: int = 32,
        precision: str | None = None,
        device: torch.device | str | None = None,
        **options: Any,
    ):
        super().__init__()
        if not isinstance(max_shapes, int) or max_shapes < 1:
            raise InputError(f"max_shapes must be at least 1, got {max_shapes!r:.20}")
        self._effort = effort_of(receiver, turbo, first_try, decoder, num_bp_iter, min_sum_offset, options)
        self._max_shapes, self._device = max_shapes, device
        self._chains: OrderedDict[Any, Chain] = OrderedDict()
        self.register_buffer("_like", torch.zeros(0, dtype=real_type(precision)), persistent=False)

    @accepts_arrays
    def forward(
        self,
        y: Tensor,
        grants: Sequence[Grant],
        harq: Sequence[Tensor | None] | None = None,
        noise_var: Tensor | float | None = None,
    ) -> list[GrantResult]:
        """One result for each grant.

        Args:
            y: complex [batch, antenna, symbol, tone], from the slot's first symbol and the carrier's
                first resource block.
            harq: for each grant, the `soft_bits` of its block's last transmission, or None for a new block.
            noise_var: as for any receiver. It is a hint to the loop, and `auto` can do without.
        """
        return self._receive(y, grants, harq, noise_var)

    @torch.no_grad()
    @full_precision()
    def _receive(
        self,
        y: Tensor,
        grants: Sequence[Grant],
        harq: Sequence[Tensor | None] | None,
        noise_var: Tensor | float | None,
        channels: Sequence[Tensor] | None = None,
    ) -> list[GrantResult]:
        """`forward`, or the oracle that knows each grant's channel [batch, antenna, layer, symbol, tone]."""
        _check_slot(y, grants)
        y = y.to(self._device or y.device, self._like.dtype.to_complex()).resolve_conj()
        noise = None if noise_var is None else noise_levels(noise_var, y)
        kept = _checked_harq(harq, grants, y)
        results: dict[int, GrantResult] = {}
        for members in sharing(grants):
            own = [grants[i] for i in members]
            allocation, (symbols, tones) = allocate(own), map(cut, cells_of(own))

            def cells(x: Tensor, symbols: slice = symbols, tones: slice = tones) -> Tensor:
                return x[
                    ..., symbols if x.shape[-2] > 1 else slice(1), tones if x.shape[-1] > 1 else slice(1)
                ]

            samples = cells(y).contiguous()
            check_samples(samples, list(samples.shape[1:]))
            found = self._chain(allocation, samples)(
                samples,
                None if noise is None else cells(noise),
                allocation.pilots.to(y).unsqueeze(0),
                allocation.codewords,
                [kept[i] for i in members],
                None if channels is None else torch.cat([cells(channels[i]) for i in members], dim=2).to(y),
            )
            results.update(zip(members, found))
        return [results[i] for i in range(len(grants))]

    def _chain(self, allocation: Allocation, y: Tensor) -> Chain:
        key = allocation.shape, y.shape[1]
        chain = self._chains.pop(key, None)
        if chain is None:
            with torch.inference_mode(False):
                chain = Chain(allocation.shape, allocation.pilots, y.shape[1], self._effort)
            effort = self._effort
            is_plain = effort.receiver == "auto" and not effort.options and effort.coding.iterations >= 5
            if effort.receiver is not None and not is_plain and not self._chains:
                # A wrong option must not wait for the first hard slot.
                chain.prepare_loop(y)
        self._chains[key] = chain
        if len(self._chains) > self._max_shapes:
            self._chains.popitem(last=False)
        return chain


def _check_slot(y: Tensor, grants: Sequence[Grant]) -> None:
    if not isinstance(grants, list | tuple) or not all(isinstance(grant, Grant) for grant in grants):
        raise InputError(f"grants must be a list of kn.nr.Grant, got {grants!r:.40}")
    if not isinstance(y, Tensor) or y.dim() != 4 or not y.is_complex() or y.numel() == 0:
        given = f"{y.dtype} {list(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
        raise InputError(f"y must be complex [batch, antenna, symbol, tone], got {given}")
    if y.shape[2] > 14:
        raise InputError(
            f"y must be [batch, antenna, symbol, tone] of one slot, and has {y.shape[2]} symbols"
        )
    for name in ("spacing_khz", "extended_prefix", "slot"):
        if len({getattr(grant, name) for grant in grants}) > 1:
            raise InputError(f"the grants of one call must agree on {name}")
    for i, grant in enumerate(grants):
        symbols, tones = cells_of([grant])
        if symbols.stop > y.shape[2]:
            raise InputError(
                f"grant {i}: first_symbol and symbols need {symbols.stop} symbols, and y has {y.shape[2]}"
            )
        if tones.stop > y.shape[3]:
            raise InputError(
                f"grant {i}: first_rb and rb_count need {tones.stop} tones, and y has {y.shape[3]}"
            )


def _checked_harq(
    harq: Sequence[Tensor | None] | None, grants: Sequence[Grant], y: Tensor
) -> list[Tensor | None]:
    if harq is None:
        return [None] * len(grants)
    if not isinstance(harq, list | tuple) or len(harq) != len(grants):
        raise InputError(
            f"harq must be a list with the soft_bits or None for each of the {len(grants)} grants"
        )
    kept = list(map(from_numpy, harq))
    for i, (soft, grant) in enumerate(zip(kept, grants)):
        if soft is None:
            continue
        plan = grant._coding()[0]
        wanted = [len(y), plan.blocks, (COLUMNS[plan.graph] - 2) * plan.lifting]
        if not isinstance(soft, Tensor) or not soft.is_floating_point() or list(soft.shape) != wanted:
            raise InputError(
                f"harq[{i}] must be soft_bits of shape {wanted}, got {list(getattr(soft, 'shape', []))}: a "
                "retransmission keeps the tb_bits and the code_rate_1024 of the first"
            )
        if has_values(soft) and not bool(soft.sum(dtype=torch.float32).isfinite()):
            raise InputError(f"harq[{i}] holds NaN or infinite values")
        kept[i] = soft.to(y.real)
    return kept
