import pytest
from hypothesis import given
from hypothesis import strategies as st

import kalmannet_ofdm as kn
from kalmannet_ofdm._settings import parse_snr
from kalmannet_ofdm.io.config import parse_yaml

TYPED = """# Bäume
format: "1"
base:\xa0WINNER
grid:
\tmodulation: 64-QAM
channel: {model: Winner, carrier_hz: 3.7e9, scenarios: [c2_nlos]}
prior: {loading: 1e-3}
snr_db: -10:5:0
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "a.yaml").write_bytes(TYPED.replace("\n", newline).encode(encoding))
    found = kn.Scenario.load(tmp_path / "a.yaml")
    assert (found.grid.modulation, found.channel.scenarios, found.snr_db) == (
        "64qam",
        ("C2_NLOS",),
        (-10, -5, 0),
    )
    assert (found.channel.carrier_hz, found.prior.loading) == (3.7e9, 1e-3)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["{!r}", "{:.17e}", "{:.17G}"]))
def test_numbers_read_back(number, form):
    assert parse_yaml(f"x: {form.format(number)}", "test") == {"x": number}


@given(st.integers(-40, 10), st.integers(1, 5), st.integers(2, 8))
def test_snr_ranges_and_lists_agree(start, step, count):
    values = tuple(start + step * i for i in range(count))
    assert parse_snr(f"{start}:{step}:{values[-1]}") == parse_snr(", ".join(map(str, values))) == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid: {num_tone: 3}", "did you mean 'num_tones'"),
        ("name: a\nname: b", "given twice"),
        ("base: a.yaml", "its own base"),
        ("a: &a [*a]", "32 levels"),
        ("x: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("format: 7", "upgrade"),
    ],
)
def test_bad_configs_are_named(tmp_path, text, message):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(kn.InputError, match=message):
        kn.Scenario.load(tmp_path / "a.yaml")
