import errno
import subprocess
import sys

import pytest
import torch

import kalmannet_ofdm as kn
from kalmannet_ofdm.io.arrays import write_arrays
from kalmannet_ofdm.io.files import replacing, write_text
from kalmannet_ofdm.io.spool import spool

SISO = kn.Scenario.load("siso")
WRITER = """
import sys
from kalmannet_ofdm.io.files import replacing
with replacing(sys.argv[1]) as temporary:
    temporary.write_text("half")
    print(temporary.name, flush=True)
    sys.stdin.read()
"""


def test_the_next_write_removes_what_a_killed_one_left_but_spares_a_live_one(tmp_path):
    def names():
        return {file.name for file in tmp_path.iterdir()}

    (tmp_path / ".0123456789ab.csv").write_text("the user's own")
    command = [sys.executable, "-c", WRITER, tmp_path / "results.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as writer:
        unfinished = writer.stdout.readline().strip()
        write_text(tmp_path / "a.txt", "a")
        assert unfinished in names()
        writer.kill()
    with replacing(tmp_path / "outer.txt") as outer:
        outer.write_text("outer")
        write_text(tmp_path / "b.txt", "b")
    assert names() == {".0123456789ab.csv", "a.txt", "b.txt", "outer.txt"}


def arrays(path):
    write_arrays(path, {"x": torch.randn(50_000)})


def spooled(path):
    with spool(path.parent) as kept:
        kept.append(x=torch.randn(50_000))


def receiver():
    return kn.load_receiver("unrolled", SISO)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        *[(f"x.{suffix}", arrays) for suffix in ("pt", "npz", "mat", "h5")],
        ("", lambda folder: spooled(folder / "x")),
        ("weights.pt", lambda path: kn.save_receiver(receiver(), path)),
        ("script.pt", lambda path: kn.export_receiver(kn.load_receiver("ls", SISO), path)),
        ("program.pt2", lambda path: kn.export_receiver(kn.load_receiver("ls", SISO), path)),
    ],
)
def test_a_full_disk_is_an_error_that_names_the_file(tmp_path, name, write):
    resource = pytest.importorskip("resource", reason="a limit on the file size stands in for the full disk")
    if name.endswith("h5"):
        pytest.importorskip("h5py", reason="needs the formats extra")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large") as raised:
            write(tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (raised.value.errno, raised.value.filename) == (errno.EFBIG, str(tmp_path / name))
    assert not list(tmp_path.iterdir())
