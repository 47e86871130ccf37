import json
import struct

import numpy as np
import pytest
import scipy.signal
import sigmf
from hypothesis import given, settings
from hypothesis import strategies as st

from kalmannet_ofdm import InputError, wifi
from kalmannet_ofdm.io import iq
from kalmannet_ofdm.wifi import decoder

RATES = (6, 9, 12, 18, 24, 36, 48, 54)


def over_the_air(packets, snr_db=30, cfo_hz=120e3, clock=0.0, seed=0):
    """Gaps, three paths, carrier and clock offsets, DC and noise."""
    rng = np.random.default_rng(seed)
    x = np.concatenate(
        [part for packet in packets for part in (np.zeros(300), packet.numpy())] + [np.zeros(300)]
    )
    x = np.convolve(x, [0.8, 0.3j, 0, -0.3 + 0.2j])
    if clock:
        fine = scipy.signal.resample_poly(x, 16, 1, window=("kaiser", 8.0))
        x = np.interp(np.arange(len(x)) * 16 * (1 + clock), np.arange(len(fine)), fine)
    noise = rng.normal(size=(len(x), 2)) @ [1, 1j] * 0.08 * 10 ** (-snr_db / 20)
    return x * np.exp(2j * np.pi * cfo_hz / 20e6 * np.arange(len(x))) + noise + 0.02


@pytest.fixture(scope="module")
def burst():
    payloads = [bytes(range(i, 40 + 3 * i)) for i in range(8)]
    return payloads, over_the_air([wifi.transmit(p, rate, 1 + rate) for p, rate in zip(payloads, RATES)])


@pytest.mark.parametrize("receiver", ["ls", "kalman", "em", "ep", "turbo"])
def test_all_eight_rates_decode(burst, receiver):
    packets = list(wifi.decode(burst[1] * 1e-6, receiver))
    assert [(p.psdu[:-4], p.rate_mbps, p.crc_ok) for p in packets] == [
        (*x, True) for x in zip(burst[0], RATES)
    ]
    assert all(abs(p.cfo_hz - 120e3) < 2e3 for p in packets)


@settings(max_examples=10)
@given(st.binary(min_size=1, max_size=60), st.sampled_from(RATES), st.integers(1, 127), st.floats(-4e5, 4e5))
def test_any_packet_survives(payload, rate, seed, cfo_hz):
    (packet,) = wifi.decode(over_the_air([wifi.transmit(payload, rate, seed)], cfo_hz=cfo_hz))
    assert packet.crc_ok and packet.psdu[:-4] == payload and packet.ltf_start == 492


@pytest.mark.parametrize(("rate", "length", "clock"), [(54, 4091, -8e-5), (12, 1500, 6e-5)])
def test_long_packets_survive_clock_drift(rate, length, clock):
    sent = wifi.transmit(np.random.default_rng(0).bytes(length), rate)
    assert [p.crc_ok for p in wifi.decode(over_the_air([sent], clock=clock), "ls")] == [True]


def test_turbo_saves_packets_that_ls_loses():
    x = over_the_air([wifi.transmit(bytes([i] * 60), 24, 1 + i) for i in range(40)], snr_db=9.5)
    passed = {name: sum(p.crc_ok for p in wifi.decode(x, name)) for name in ("ls", "ep", "turbo")}
    assert passed["ls"] + 8 <= passed["turbo"] and passed["ep"] < passed["turbo"]


def test_block_boundaries_lose_and_repeat_nothing(burst, monkeypatch):
    whole = [p[:4] for p in wifi.decode(burst[1], "ls")]
    monkeypatch.setattr(decoder, "BLOCK", 1000)
    monkeypatch.setattr(decoder.standard, "MAX_PACKET_SAMPLES", 2000)
    assert [p[:4] for p in wifi.decode(np.array_split(burst[1], 17), "ls")] == whole


def test_noise_silence_and_a_carrier_give_no_packet():
    noise = np.random.default_rng(0).normal(size=(200_000, 2)) @ [1, 1j]
    for samples in (noise, np.zeros(5000, complex), np.exp(0.3j * np.arange(5000)), noise[:3]):
        assert list(wifi.decode(samples)) == []


def test_annex_g_is_reproduced_and_decoded(data):
    psdu = bytes.fromhex(json.loads((data("annex_g") / "annexg_tables.json").read_text())["G1_psdu_hex"])
    samples = np.concatenate(list(wifi.read_iq(data("annex_g") / "annexg_packet.dat")))
    error = wifi.transmit(psdu, 36, 0b1011101, add_fcs=False).numpy() - samples
    assert abs(error.view(float)).max() <= 0.0005 + 1e-9
    (packet,) = wifi.decode(samples)
    assert (packet.psdu, packet.rate_mbps, packet.crc_ok) == (psdu, 36, False)


def test_every_listed_packet_of_the_real_captures_passes(data, cli):
    passed = 0
    for name, capture in json.loads((data("wifi_iq") / "packets.json").read_text()).items():
        found = [json.loads(line) for line in cli("wifi", data("wifi_iq") / name, "--json").splitlines()]
        wanted = [p for p in capture["packets"] if p["format"] == "legacy"]
        for packet in wanted:
            (ours,) = [row for row in found if abs(row["ltf_start"] - packet["ltf_start"]) <= 4]
            found.remove(ours)
            assert all(ours[key] == packet[key] for key in ("rate_mbps", "length", "crc_ok"))
            passed += ours["crc_ok"] and ours["fcs_hex"] == packet["fcs_hex"]
        # The list omits two acknowledgements, each identical to one that it has.
        assert all(row["crc_ok"] and row["fcs_hex"] in [p["fcs_hex"] for p in wanted] for row in found)
    assert passed >= 202


def as_int16(x):
    return (x.view(float) * 2e4).round().astype("<i2")


def write_sigmf(x, path, rate):
    x.astype(np.complex64).tofile(path.with_suffix(".sigmf-data"))
    about = {"core:datatype": "cf32_le", "core:sample_rate": rate}
    recording = sigmf.SigMFFile(data_file=path.with_suffix(".sigmf-data"), global_info=about)
    recording.add_capture(0)
    recording.tofile(path)


WRITERS = {
    "a.dat": lambda x, path: as_int16(x).tofile(path),
    "a.cf32": lambda x, path: x.astype(np.complex64).tofile(path),
    "a.npy": lambda x, path: np.save(path, x[:, None]),
    "pairs.npy": lambda x, path: np.save(path, as_int16(x).reshape(-1, 2)),
    "a.mat": lambda x, path: scipy.io.savemat(path, {"rx": x, "fs": 20e6}),
    "a.csv": lambda x, path: np.savetxt(path, x.view(float).reshape(-1, 2), delimiter=",", header="I,Q"),
    "a.sigmf-meta": lambda x, path: write_sigmf(scipy.signal.resample_poly(x, 192, 125), path, 30.72e6),
    "a.sigmf": lambda x, path: write_sigmf(x, path, 20e6),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_iq_format_gives_the_same_packets(burst, cli, tmp_path, name, monkeypatch):
    monkeypatch.setattr(iq, "PIECE", 3000)
    WRITERS[name](burst[1], tmp_path / name)
    rows = [json.loads(line) for line in cli("wifi", name, "--json", "--receiver", "LS").splitlines()]
    assert [(row["rate_mbps"], row["crc_ok"]) for row in rows] == [(rate, True) for rate in RATES]
    assert rows[0]["ltf_start"] == round(492 * (1.536 if "meta" in name else 1))


def test_resampling_in_pieces_equals_resampling_at_once(burst, tmp_path, monkeypatch):
    monkeypatch.setattr(iq, "PIECE", 999)
    np.save(tmp_path / "a.npy", burst[1])
    found = np.concatenate(list(wifi.read_iq(tmp_path / "a.npy", sample_rate=25e6)))
    np.testing.assert_allclose(found, scipy.signal.resample_poly(burst[1], 4, 5), atol=1e-12)


def test_pcap_and_plot(burst, cli, tmp_path):
    as_int16(burst[1]).tofile(tmp_path / "a.bin")
    cli("wifi", "a.bin", "--format", "int16", "--pcap", "a.pcap", "--plot", "a.png")
    raw = (tmp_path / "a.pcap").read_bytes()
    assert struct.unpack_from("<I16xI", raw) == (0xA1B2C3D4, 127)
    position = 24
    for payload, rate in zip(burst[0], RATES):
        size, header, flags, half_megabits = struct.unpack_from("<8xI4x2xH4xBB", raw, position)
        assert (flags, half_megabits) == (0x10, 2 * rate)
        assert raw[position + 16 + header : position + 12 + size] == payload
        position += 16 + size
    assert position == len(raw) and (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dat", b"", "empty"),
        ("a.dat", b"\x01\x02\x03", "cut short"),
        ("a.bin", b"\x01\x02\x03\x04", "give --format"),
        ("a.dat", b"\x80\x04\x95" + bytes(9), "pickle"),
        ("a.cf32", np.full(8, np.nan, np.float32).tobytes(), "NaN"),
        ("a.sigmf-meta", b"{", "no such file"),
        ("a.txt", b"hello\nworld", "numeric columns"),
    ],
)
def test_bad_captures_are_named_and_an_old_output_survives(cli_error, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    (tmp_path / "old.pcap").write_text("old")
    assert message in cli_error("wifi", name, "--pcap", "old.pcap")
    assert (tmp_path / "old.pcap").read_text() == "old"


def test_bad_arguments_are_named():
    for call, message in (
        (lambda: wifi.transmit(b"a", 11), "rate must be"),
        (lambda: wifi.transmit(bytes(5000)), "1 to 4095"),
        (lambda: wifi.decode(np.zeros(9, complex), "lms"), "unknown Wi-Fi receiver"),
        (lambda: list(wifi.decode(np.zeros(9))), "must be complex"),
    ):
        with pytest.raises(InputError, match=message):
            call()
