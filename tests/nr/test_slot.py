import copy
import hashlib
import json
import random

import numpy as np
import pytest
import torch
from pretend_cuda import PretendCuda
from references import assert_close

import kalmannet_ofdm as kn
from kalmannet_ofdm.phy.detection.spread import SpreadDetector

phy = pytest.importorskip("sionna.phy")
Grant, SlotReceiver = kn.nr.Grant, kn.nr.SlotReceiver
UCI = {"ack": {"bits": 2, "beta": 4}, "csi1": {"bits": 14, "beta": 3}, "csi2": {"bits": 25, "beta": 3}}


def blocks_for(grant, batch=1):
    parts = {name: getattr(grant.uci, name, None) for name in UCI}
    control = {name: torch.randint(2, (batch, part.bits)).byte() for name, part in parts.items() if part}
    return torch.randint(2, (batch, grant.tb_bits)).byte(), control


def slot_of(grants, sent, antennas=2, noise=1e-3, echo=0.5, carrier_rbs=12):
    """Each layer reaches each antenna with unit gain and a random phase, and again 0.3 µs later."""
    x = torch.cat([kn.nr.transmit(g, *own, carrier_rbs=carrier_rbs) for g, own in zip(grants, sent)], dim=1)
    taps = torch.randn(2, len(x), antennas, x.shape[1], 1, 1, dtype=x.dtype).sgn()
    late = echo * torch.exp(-2j * torch.pi * 0.009 * torch.arange(x.shape[-1]))
    y = ((taps[0] + taps[1] * late) * x.unsqueeze(1)).sum(dim=2)
    return y + torch.as_tensor(noise).view(-1, 1, 1, 1) ** 0.5 * torch.randn_like(y)


def assert_received(results, sent):
    for found, (bits, control) in zip(results, sent, strict=True):
        assert found.passed.all() and found.present.all() and torch.equal(found.bits, bits)
        assert found.control.keys() == control.keys()
        assert all(
            part.passed.all() and torch.equal(part.bits, control[k]) for k, part in found.control.items()
        )


@pytest.mark.parametrize(
    "kind, ports, symbols", [(1, [0, 3], [2, 11]), (1, [5], [2, 3, 10, 11]), (2, [1, 10], [2, 3, 10, 11])]
)
def test_a_grant_sends_what_sionna_does(kind, ports, symbols):
    config = phy.nr.PUSCHConfig(num_layers=len(ports), num_antenna_ports=len(ports), n_rnti=77)
    config.carrier.n_size_grid, config.carrier.subcarrier_spacing, config.carrier.slot_number = 3, 30, 13
    config.dmrs.config_type, config.dmrs.length, config.dmrs.additional_position = kind, len(symbols) // 2, 1
    config.dmrs.num_cdm_groups_without_data, config.dmrs.dmrs_port_set = kind + 1, ports
    config.dmrs.n_scid, config.dmrs.n_id, config.tb.n_id, config.tb.mcs_index = 1, [5, 600], 9, 19
    x, bits = phy.nr.PUSCHTransmitter(config)(2)
    dmrs = {
        "dmrs_type": kind,
        "dmrs_ports": ports,
        "dmrs_symbols": symbols,
        "cdm_groups_without_data": kind + 1,
    }
    ids = {"rnti": 77, "n_scid": 1, "dmrs_scrambling_id": 600, "data_scrambling_id": 9}
    grant = Grant(slot=13, first_rb=2, dmrs_first_rb=0, rb_count=3, mcs_index=19, **dmrs, **ids)
    assert_close(kn.nr.transmit(grant, bits[:, 0])[..., 24:], x[:, 0], 1e-6)


def drawn(seed):
    draw = random.Random(seed)
    first, symbols = draw.choice([(0, 14), (2, 10), (7, 7)])
    keys = {
        "first_symbol": first,
        "symbols": symbols,
        "slot": draw.randrange(10),
        "rnti": draw.randrange(65536),
    }
    keys |= {
        "first_rb": draw.randrange(4),
        "rb_count": draw.choice([2, 3, 5, 8][2 * (seed % 3 == 0) :]),
        "spacing_khz": draw.choice([15, 30]),
    }
    keys |= {"dmrs_symbols": [first + i for i in draw.choice([[0], [1, 5], [0, 1], [0, 3, 6]])]}
    keys |= {
        "mcs_table": draw.randint(1, 3),
        "mcs_index": draw.randrange(22),
        "uci": {**UCI, "alpha": 0.7} if seed % 3 == 0 else None,
    }
    if seed % 2:
        return Grant(**keys, transform_precoding=True, dmrs_ports=[draw.randrange(4)])
    return Grant(**keys, dmrs_type=draw.randint(1, 2), dmrs_ports=draw.sample(range(4), draw.randint(1, 2)))


@pytest.mark.parametrize(
    "options, seeds", [({"receiver": None}, range(24)), ({"first_try": False}, range(4))]
)
def test_random_grants_are_received(options, seeds):
    receiver = SlotReceiver(max_shapes=3, **options)
    for grant in map(drawn, seeds):
        sent = [blocks_for(grant)]
        assert_received(receiver(1e-6 * slot_of([grant], sent, 4), [grant]), sent)
    assert len(receiver._chains) == 3


@pytest.mark.parametrize(
    "options", [{"receiver": None}, {"first_try": False}, {"first_try": False, "turbo": False}]
)
def test_grants_beside_on_and_across_one_another(options):
    grants = [
        Grant(
            first_rb=9,
            rb_count=3,
            mcs_index=0,
            transform_precoding=True,
            pi2_bpsk=True,
            uci={"ack": UCI["ack"]},
        ),
        Grant(first_rb=0, rb_count=6, mcs_index=12, rnti=2),
        Grant(first_rb=9, rb_count=3, mcs_index=10, dmrs_ports=[2], rnti=3),
        Grant(first_rb=3, rb_count=5, symbols=12, mcs_index=5, dmrs_ports=[1], rnti=4),
    ]
    sent = list(map(blocks_for, grants))
    assert_received(SlotReceiver(**options)(slot_of(grants, sent, 4).numpy(), grants), sent)


def test_only_slots_that_fail_the_first_try_get_the_loop():
    grant, receiver = Grant(rb_count=4, mcs_index=14), SlotReceiver()
    sent = [blocks_for(grant, 5)]
    assert_received(receiver(slot_of([grant], sent), [grant]), sent)
    [chain] = receiver._chains.values()
    assert chain.loop is None
    y, frames = slot_of([grant], sent, noise=[0.01, 3, 0.01, 3, 0.01]), []
    chain.prepare_loop(y)
    chain.loop.detector.register_forward_hook(lambda _, given, __: frames.append(len(given[1])))
    [found] = receiver(y, [grant])
    assert set(frames) == {2} and found.passed.tolist() == [True, False, True, False, True]
    assert torch.equal(found.bits[::2], sent[0][0][::2])
    assert torch.equal(copy.deepcopy(receiver)(y, [grant])[0].soft_bits, found.soft_bits)


@pytest.mark.parametrize("keys", [{}, {"transform_precoding": True}, {"uci": UCI}, {"lbrm_tb_bits": 1400}])
def test_transmissions_that_fail_alone_pass_together(keys):
    first, receiver = Grant(rb_count=4, mcs_index=14, **keys), SlotReceiver()
    again = first.replace(slot=8, rv=2, first_rb=5, rb_count=5, tb_bits=first.tb_bits)
    sent = [blocks_for(first, 3)]
    y, later = (slot_of([grant], sent, 1, 0.3, echo=0) for grant in (first, again))
    [found] = receiver(y, [first])
    # A transmission that never came must not spoil what is kept.
    [missed] = receiver(torch.randn_like(y), [again], [found.soft_bits])
    assert (
        found.present.all() and not (found.passed | missed.present | receiver(later, [again])[0].passed).any()
    )
    [both] = receiver(later, [again], [missed.soft_bits])
    assert both.passed.all() and torch.equal(both.bits, sent[0][0])


@pytest.mark.parametrize(
    "keys", [{}, {"dmrs_type": 2}, {"dmrs_ports": [2, 3]}, {"dmrs_symbols": [2, 3, 10, 11]}]
)
@pytest.mark.parametrize("snr_db", [0, 20])
def test_snr_timing_and_offset(keys, snr_db):
    grant = Grant(rb_count=12, mcs_index=3, **keys)
    y = slot_of([grant], [blocks_for(grant, 8)], 4, grant.layers * 10 ** (-snr_db / 10), echo=0)
    seconds, hertz = torch.arange(14)[:, None] * 2192 / 2048 / 30e3, torch.arange(144) * 30e3
    y = y * torch.exp(2j * torch.pi * (500 * seconds + 0.8e-6 * hertz))
    y[..., 70] += 30
    [found] = SlotReceiver(receiver=None)(y, [grant])
    assert float(found.snr_db.mean()) == pytest.approx(snr_db, abs=1)
    assert float(found.timing_s.mean()) == pytest.approx(-0.8e-6, abs=2e-8)
    assert float(found.carrier_offset_hz.mean()) == pytest.approx(500, abs=25)


@pytest.mark.parametrize("noise, jammer, least", [(16.0, 0, 0.9), (0.8, 8, 1.5)])
def test_the_loops_soft_bits_hold_up_in_deep_noise_and_under_a_jammer(noise, jammer, least):
    grant = Grant(rb_count=12, mcs_index=4 if jammer == 0 else 26)
    sent = [blocks_for(grant, 4)]
    y, clean = (slot_of([grant], sent, 4, level) for level in (noise, 1e-3))
    y[..., 60:72] += jammer * torch.randn_like(y[..., :12])
    signs, first = (SlotReceiver(receiver=None)(x, [grant])[0].soft_bits for x in (clean, y))
    ours = SlotReceiver()(y, [grant], noise_var=noise)[0].soft_bits
    information = [(2 * (x * signs.sign()).sigmoid()).log2().sum() for x in (ours, first)]
    assert information[0] > least * information[1] > 0


def test_noise_silence_and_another_cell_are_absent_and_a_wrong_slot_is_warned_of(recwarn):
    grant, receiver = Grant(rb_count=5, mcs_index=9), SlotReceiver(receiver=None, num_bp_iter=1)
    noise = torch.randn(300, 4, 14, 60, dtype=torch.complex64) * torch.tensor([1, 1, 30, 0]).view(4, 1, 1)
    assert receiver(noise, [grant])[0].present.sum() <= 3
    [silent] = SlotReceiver()(torch.zeros_like(noise[:1]), [grant])
    assert not silent.passed and not silent.present and silent.soft_bits.isfinite().all()
    sent = [blocks_for(grant, 50)]
    assert receiver(slot_of([grant], sent, 4, 6), [grant])[0].present.sum() >= 49
    assert not [warning for warning in recwarn if "DMRS" in str(warning.message)]
    y = slot_of([grant], [blocks_for(grant)], 4)
    for slot in range(1, 20):
        with pytest.warns(UserWarning, match="DMRS do not fit"):
            assert not receiver(y, [grant.replace(slot=slot)])[0].present


def test_the_first_round_on_a_spread_stream_is_the_dense_mmse_equaliser():
    h, y = torch.randn(2, 2, 12, dtype=torch.complex128)
    dense = (h[:, :, None] * torch.fft.fft(torch.eye(12).double(), norm="ortho")).flatten(0, 1)
    cov = torch.linalg.inv(dense.mH @ dense / 0.5 + torch.eye(12))
    x = torch.view_as_real(cov @ dense.mH @ y.flatten() / 0.5 / cov.diagonal())
    given = y.view(1, 1, 2, 1, 12), h.view(1, 1, 2, 1, 12), torch.full((1, 1, 1), 0.5).double()
    found = SpreadDetector([range(12)], [2], rounds=1).double()(*given, None, None, False, True)
    assert_close(found.llr.view(2, 12).T, -(8**0.5) * x, 1e-9)


def test_a_gpu_gives_the_cpus_result():
    grants = [
        Grant(rb_count=4, mcs_index=9, uci=UCI),
        Grant(first_rb=4, rb_count=2, mcs_index=9, transform_precoding=True),
    ]
    sent = [blocks_for(grant, 2) for grant in grants]
    y, receiver = slot_of(grants, sent, noise=[0.01, 9]), SlotReceiver(num_bp_iter=6, iterations=1)
    kept = [found.soft_bits for found in receiver(y, grants)]
    on_cpu = [found.passed.tolist() for found in receiver(y, grants, kept)]
    assert on_cpu == [[True, False]] * 2
    with PretendCuda():
        for found, (bits, _) in zip(receiver(y.cuda(), grants, kept), sent):
            assert found.bits.is_cuda and found.passed.cpu().tolist() == [True, False]
            assert torch.equal(found.bits[0].cpu(), bits[0])


@pytest.mark.parametrize("radio, lost", [("serving", 0), ("listener", 1)])
def test_recorded_grants_decode_from_their_json(radio, lost, data, cli, tmp_path):
    wrong = 0
    for frame in (391, 585):
        samples, grants = (data("nr_aerial") / f"frame{frame}.{suffix}" for suffix in ("npz", "json"))
        cli("receive", samples, "--var", f"y={radio}", "--grants", grants, "--receiver", "smoothed-ls")
        result = np.load(tmp_path / "result.npz")
        for i, record in enumerate(json.loads(grants.read_text())):
            is_right = (
                hashlib.sha256(np.packbits(result[f"bits_{i}"])).hexdigest() == record["payload_sha256"]
            )
            assert is_right == result["passed"][0, i] and result["present"][0, i]
            wrong += not is_right
    assert wrong <= lost


@pytest.mark.parametrize("flags", [[], ["--matlab"]])
def test_receive_combines_two_files(flags, cli, cli_error, tmp_path):
    first = Grant(rb_count=4, mcs_index=14, rnti=9)
    sent, options = [blocks_for(first)], ["--receiver", "smoothed-ls", *flags]
    for rv, more in [(0, []), (2, ["--harq", "0.mat"])]:
        grant = first.replace(rv=rv)
        y = slot_of([grant], sent, 2, 0.6, echo=0)[0].numpy()
        np.save(tmp_path / "y.npy", y.T if flags else y)
        (tmp_path / "grants.json").write_text(json.dumps({"grants": [grant.plain()]}), encoding="utf-16")
        said = cli("receive", "y.npy", "--grants", "grants.json", "--out", f"{rv}.mat", *options, *more)
        assert f"{rv // 2} pass their CRC" in said
    (tmp_path / "grants.json").write_text('[{"rb_count": 4, "mcs_index": 14, "rntii": 9}]')
    assert "grant 0: unknown key 'rntii'" in cli_error("receive", "y.npy", "--grants", "grants.json")
    assert "--lag does not go" in cli_error("receive", "y.npy", "--grants", "grants.json", "--lag", 1)


def test_receive_takes_a_slot_of_one_antenna(cli, tmp_path):
    grant = Grant(rb_count=4, mcs_index=14)
    np.save(tmp_path / "y.npy", slot_of([grant], [blocks_for(grant)], 1, 0.01, echo=0)[0].numpy())
    (tmp_path / "grants.json").write_text(json.dumps([grant.plain()]))
    assert "1 pass their CRC" in cli(
        "receive", "y.npy", "--grants", "grants.json", "--receiver", "smoothed-ls"
    )


ONE = {"rb_count": 2, "mcs_index": 5}


@pytest.mark.parametrize(
    "grants, arguments, cause",
    [
        ([{"first_rb": 3}], {}, "first_rb and rb_count need 60 tones"),
        ([{}, {"rnti": 2}], {}, "its own dmrs_ports"),
        ([{}, {"dmrs_ports": [2], "dmrs_symbols": [2]}], {}, "agree on dmrs_symbols"),
        ([{}, {"first_rb": 2, "slot": 1}], {}, "agree on slot"),
        ([{}], {"harq": []}, "harq must be a list"),
        ([{}], {"harq": [torch.zeros(1, 1, 7)]}, "keeps the tb_bits"),
        ([{}], {"y": torch.zeros(2, 14, 48)}, "must be complex"),
        ([{}], {"y": torch.full((1, 2, 14, 48), torch.nan + 0j)}, "NaN"),
    ],
)
def test_refusals(grants, arguments, cause):
    arguments = {"y": torch.ones(1, 2, 14, 48, dtype=torch.complex64), **arguments}
    with pytest.raises(kn.InputError, match=cause):
        SlotReceiver()(grants=[Grant(**ONE, **keys) for keys in grants], **arguments)


def test_a_wrong_option_does_not_wait_for_a_hard_slot():
    grant = Grant(**ONE)
    with pytest.raises(kn.InputError, match="interferance"):
        SlotReceiver(interferance=True)(slot_of([grant], [blocks_for(grant)]), [grant])
