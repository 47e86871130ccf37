"""A grant: all that a sender and a base station agree on for one transport block in one slot."""

import functools
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from torch import Tensor

from kalmannet_ofdm._base.settings import OneOrMore, Settings
from kalmannet_ofdm.errors import InputError, needs_extra
from kalmannet_ofdm.phy.fec.plan import MOST_CELLS, BlockPlan, transport_size
from kalmannet_ofdm.phy.nr.control import Multiplexing, Uci, multiplexing
from kalmannet_ofdm.phy.nr.dmrs import DmrsPattern

MAX_RESOURCE_BLOCKS, MAX_TB_BITS = 275, 1 << 21
_TABLES = {"qam64": 1, "qam256": 2, "qam64lowse": 3, "qam1024": 4}


def _whole(value: Any) -> Any:
    """Files write 30 as "30" or 30.0 too, which a choice of integers would refuse."""
    text = str(value).strip().lower().removesuffix(".0")
    return int(text) if text.isdecimal() and len(text) < 10 else _TABLES.get(text, value)


Whole = BeforeValidator(_whole)
Symbol = Annotated[int, Field(ge=0, le=13)]


class Grant(Settings):
    """One transport block's place, pilots and code on a PUSCH, or on a PDSCH of one codeword.

    Fields that are left out and follow from others, such as `tb_bits`, hold their values once it is made.

    Attributes:
        slot: its number in the frame.
        first_rb, first_symbol: counted from the carrier's first resource block and the slot's first symbol.
        dmrs_symbols: counted from the slot's first too. Adjacent pairs are a DMRS of two symbols.
        dmrs_first_rb: the resource block at which the grant's part of the DMRS sequence starts; by default
            `first_rb`. Sionna's transmitter always has 0.
        dmrs_ports: one for each layer.
        mcs_table, mcs_index: in place of `bits_per_symbol` and `code_rate_1024`. The tables are 1 (qam64),
            2 (qam256), 3 (qam64LowSE) and 4 (qam1024); transform precoding has its own 1 and 3.
        pi2_bpsk: the lowest indices of those two tables stand for π/2-BPSK, which is 1 bit a symbol.
        tb_bits: a retransmission on other cells states this, and keeps the first `code_rate_1024`.
        overhead: xOverhead, the cells of a resource block that do not count towards `tb_bits`.
        lbrm_tb_bits: TBS_LBRM, the size that bounds the buffer under limited-buffer rate matching.
        transform_precoding: DFT-spread OFDM. The DMRS's group is then `dmrs_scrambling_id` modulo 30.
        uci: the control bits that share the grant, as in {"alpha": 0.8, "csi1": {"bits": 16, "beta": 8.0}},
            and likewise `ack` and `csi2`. An `ack` of 0 bits only reserves its cells.
    """

    spacing_khz: Annotated[Literal[15, 30, 60, 120, 240, 480, 960], Whole] = 30
    extended_prefix: bool = False
    slot: Annotated[int, Field(ge=0)] = 0
    first_rb: Annotated[int, Field(ge=0, lt=MAX_RESOURCE_BLOCKS)] = 0
    rb_count: Annotated[int, Field(ge=1, le=MAX_RESOURCE_BLOCKS)]
    first_symbol: Symbol = 0
    symbols: Annotated[int, Field(ge=1, le=14)] = 14
    dmrs_symbols: Annotated[tuple[Symbol, ...], OneOrMore, Field(min_length=1, max_length=4)] = (2, 11)
    dmrs_type: Annotated[Literal[1, 2], Whole] = 1
    dmrs_ports: Annotated[
        tuple[Annotated[int, Field(ge=0)], ...], OneOrMore, Field(min_length=1, max_length=4)
    ] = (0,)
    cdm_groups_without_data: Annotated[Literal[1, 2, 3], Whole] = 2
    dmrs_first_rb: Annotated[int, Field(ge=0, le=2474)] = 0
    dmrs_scrambling_id: Annotated[int, Field(ge=0, le=65535)] = 1
    n_scid: Annotated[Literal[0, 1], Whole] = 0
    rnti: Annotated[int, Field(ge=0, le=65535)] = 1
    data_scrambling_id: Annotated[int, Field(ge=0, le=1023)] = 1
    mcs_table: Annotated[Literal[1, 2, 3, 4], Whole] | None = None
    mcs_index: Annotated[int, Field(ge=0, le=31)] | None = None
    bits_per_symbol: Annotated[Literal[1, 2, 4, 6, 8, 10], Whole] = 2
    code_rate_1024: Annotated[float, Field(ge=1, le=973)] = 120.0
    rv: Annotated[Literal[0, 1, 2, 3], Whole] = 0
    tb_bits: Annotated[int, Field(ge=24, le=MAX_TB_BITS)] = 24
    overhead: Annotated[Literal[0, 6, 12, 18], Whole] = 0
    lbrm_tb_bits: Annotated[int, Field(ge=24, le=MAX_TB_BITS)] | None = None
    transform_precoding: bool = False
    pi2_bpsk: bool = False
    uci: Uci | None = None

    @model_validator(mode="before")
    @classmethod
    def _plain_values(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        arrays = np.ndarray | np.generic | Tensor | range
        return {
            k: np.asarray(v).tolist() if isinstance(v, arrays) else v
            for k, v in values.items()
            if v is not None
        }

    @model_validator(mode="after")
    def _complete(self) -> Self:
        # Written past the freeze, and so not among `model_fields_set`, which `replace` keeps.
        worked_out, given = self.__dict__, self.model_fields_set
        worked_out["dmrs_symbols"] = tuple(sorted(self.dmrs_symbols))
        if "dmrs_first_rb" not in given:
            worked_out["dmrs_first_rb"] = self.first_rb
        self._check_cells()
        self._check_dmrs()
        worked_out.update(self._modulation_and_rate())
        self._check_precoding()
        if "tb_bits" not in given:
            cells = min(MOST_CELLS, self._cells_of_a_block() - self.overhead) * self.rb_count
            worked_out["tb_bits"] = transport_size(
                max(cells, 0) * self._bits_per_cell, self.code_rate_1024 / 1024
            )
        if self.lbrm_tb_bits is not None and self.lbrm_tb_bits < self.tb_bits:
            raise ValueError(
                f"lbrm_tb_bits is {self.lbrm_tb_bits}, less than the block's {self.tb_bits} bits"
            )
        self._coding()
        return self

    def replace(self, **changes: Any) -> Self:
        """A copy with some values changed. What was worked out is worked out again."""
        return type(self)(**{**{key: getattr(self, key) for key in self.model_fields_set}, **changes})

    @property
    def layers(self) -> int:
        return len(self.dmrs_ports)

    @property
    def _slot_symbols(self) -> int:
        return 12 if self.extended_prefix else 14

    @property
    def _bits_per_cell(self) -> int:
        return self.layers * self.bits_per_symbol

    def _dmrs(self, first_symbol: int) -> DmrsPattern:
        """The pattern, with its symbols counted from `first_symbol`."""
        symbols = tuple(symbol - first_symbol for symbol in self.dmrs_symbols)
        return DmrsPattern(self.dmrs_type, self.cdm_groups_without_data, symbols)

    def _cells_of_a_block(self) -> int:
        return 12 * self.symbols - len(self.dmrs_symbols) * self.cdm_groups_without_data * (
            8 - 2 * self.dmrs_type
        )

    def _coding(self) -> tuple[BlockPlan, Multiplexing | None]:
        """The transport block's code, and how it shares the codeword with control bits."""
        coded_bits = self._cells_of_a_block() * self.rb_count * self._bits_per_cell
        try:
            plan = BlockPlan.of(
                self.tb_bits, self.code_rate_1024 / 1024, coded_bits, self.bits_per_symbol, self.layers
            )
        except InputError as error:
            raise ValueError(f"tb_bits: {error}") from None
        plan = plan._replace(rv=self.rv, limit=self.lbrm_tb_bits)
        if self.uci is None:
            return plan, None
        shares = multiplexing(self.uci, plan, self._dmrs(self.first_symbol), self.symbols, 12 * self.rb_count)
        return plan._replace(coded_bits=len(shares.data)), shares

    def _check_cells(self) -> None:
        if self.extended_prefix and self.spacing_khz != 60:
            raise ValueError(f"extended_prefix needs a spacing_khz of 60, got {self.spacing_khz}")
        if self.slot >= (slots := self.spacing_khz * 2 // 3):
            raise ValueError(
                f"slot is {self.slot}, and a frame at {self.spacing_khz} kHz has 0 to {slots - 1}"
            )
        if self.first_rb + self.rb_count > MAX_RESOURCE_BLOCKS:
            raise ValueError(
                f"first_rb and rb_count reach past a carrier's {MAX_RESOURCE_BLOCKS} resource blocks"
            )
        if self.first_symbol + self.symbols > self._slot_symbols:
            raise ValueError(f"first_symbol and symbols reach past the slot's {self._slot_symbols} symbols")

    def _check_dmrs(self) -> None:
        pattern, last = self._dmrs(0), self.first_symbol + self.symbols - 1
        if pattern.symbols[0] < self.first_symbol or pattern.symbols[-1] > last:
            raise ValueError(f"dmrs_symbols must lie on symbols {self.first_symbol} to {last} of the slot")
        steps = np.diff(pattern.symbols).tolist()
        is_paired = [step == 1 for step in steps] == [
            pattern.length == 2 and i % 2 == 0 for i in range(len(steps))
        ]
        if 0 in steps or not is_paired or len(pattern.symbols) % pattern.length:
            raise ValueError(
                f"dmrs_symbols must all stand alone or all in pairs, got {list(pattern.symbols)}"
            )
        if pattern.groups > pattern.type + 1:
            raise ValueError("cdm_groups_without_data is at most 2 for a dmrs_type of 1")
        if self._cells_of_a_block() == 0:
            raise ValueError("dmrs_symbols leave no cell for data")
        most = pattern.ports_per_symbol * pattern.length
        if len(set(self.dmrs_ports)) < self.layers or max(self.dmrs_ports) >= most:
            raise ValueError(
                f"dmrs_ports must differ, and be 0 to {most - 1} with this DMRS, got {list(self.dmrs_ports)}"
            )
        if (group := max(map(pattern.group_of_port, self.dmrs_ports))) >= pattern.groups:
            raise ValueError(
                f"dmrs_ports reach CDM group {group}, so cdm_groups_without_data must be over {group}"
            )

    def _modulation_and_rate(self) -> dict[str, Any]:
        given, names = self.model_fields_set, ("bits_per_symbol", "code_rate_1024")
        if self.mcs_index is None:
            if missing := [name for name in names if name not in given]:
                raise ValueError(
                    f"{missing[0]} is missing; give bits_per_symbol and code_rate_1024, or mcs_index"
                )
            return {}
        table = self.mcs_table or 1
        found = dict(zip(names, _mcs(table, self.mcs_index, self.transform_precoding, self.pi2_bpsk)))
        for name in given & found.keys():
            if getattr(self, name) != found[name]:
                raise ValueError(
                    f"{name} is {getattr(self, name):g}, and mcs_index {self.mcs_index} of mcs_table {table} "
                    f"has {found[name]:g}"
                )
        return found

    def _check_precoding(self) -> None:
        if not self.transform_precoding:
            if self.pi2_bpsk or self.bits_per_symbol == 1:
                raise ValueError("pi2_bpsk, or a bits_per_symbol of 1, needs transform_precoding")
            return
        if 30**8 % self.rb_count:
            raise ValueError(
                f"with transform_precoding, rb_count has no factors but 2, 3 and 5; got {self.rb_count}"
            )
        for name, wanted in {"dmrs_type": 1, "cdm_groups_without_data": 2}.items():
            if getattr(self, name) != wanted:
                raise ValueError(f"transform_precoding needs a {name} of {wanted}")
        if self.layers > 1:
            raise ValueError("transform_precoding takes one layer, so one of dmrs_ports")


@functools.cache
def _mcs(table: int, index: int, is_spread: bool, pi2_bpsk: bool) -> tuple[int, float]:
    """The bits of a symbol and 1024 times the rate, TS 38.214, sections 5.1.3.1 and 6.1.4.1."""
    # Sionna numbers the two tables of transform precoding 1 and 2.
    has_own = is_spread and table in (1, 3)
    look_up = needs_extra("sionna.phy.nr.utils", "sionna").decode_mcs_index
    try:
        bits, rate = look_up(
            index, (table + 1) // 2 if has_own else table, True, has_own, pi2_bpsk, device="cpu"
        )
    except ValueError:
        raise ValueError(
            f"mcs_index {index} of mcs_table {table} is kept for retransmissions: give bits_per_symbol, "
            "and the code_rate_1024 and tb_bits of the first transmission"
        ) from None
    return int(bits), 1024 * float(rate)
