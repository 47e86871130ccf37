"""When the kernels exist, and when they must stay out of the way."""

import shutil

import pytest
import torch

from kalmannet_ofdm import native
from kalmannet_ofdm.estimation.evidence import mean_power
from kalmannet_ofdm.native import compiler, library


@pytest.mark.parametrize(("command", "message"), [("no-such-compiler", "cannot run"), ("false", "failed")])
def test_a_missing_or_failing_compiler_is_named_and_leaves_nothing(monkeypatch, tmp_path, command, message):
    monkeypatch.setenv("CXX", command)
    with pytest.raises(compiler.BuildError, match=message):
        compiler.build(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_library_of_other_sources_or_a_damaged_one_is_not_used(monkeypatch, tmp_path):
    monkeypatch.setattr(compiler, "FOLDER", tmp_path)
    monkeypatch.setattr(compiler, "SOURCES", shutil.copytree(compiler.SOURCES, tmp_path / "csrc"))
    (tmp_path / compiler.library_name("default")).write_text("not a library")
    assert "do not load" in library._open()[1]
    (tmp_path / "csrc" / "lanes.h").write_text("")
    assert "not built" in library._open()[1]


def test_the_switch_is_reported(both, monkeypatch):
    assert "compiled" in native.status()
    monkeypatch.setenv(library.SWITCH, "0")
    assert not native.available() and library.SWITCH in native.status()


def test_a_compiled_graph_may_hold_the_operators_and_an_export_never_does(both):
    class Power(torch.nn.Module):
        def forward(self, x):
            return mean_power(x)

    x, graphs = torch.randn(2, 3, 2, 1, 5, dtype=torch.complex64), []
    compiled = torch.compile(Power(), fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    torch.testing.assert_close(compiled(x), x.abs().square().mean(dim=[2, 3]))
    # Some releases of torch call every compilation an export.
    is_export = torch.compile(lambda x: x[: torch.compiler.is_exporting()], backend="eager")(x).numel() > 0
    assert ("kalmannet_ofdm.misfit" in str(graphs[0].graph)) != is_export
    assert "kalmannet_ofdm" not in str(torch.export.export(Power(), (x,)).graph)
