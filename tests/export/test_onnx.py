import numpy as np
import pytest
import torch
from references import assert_close
from torch import linalg, nn
from torch.nn import functional

import kalmannet_ofdm as kn
from kalmannet_ofdm.export.in_torch import InTorch
from kalmannet_ofdm.export.lowering import lower
from kalmannet_ofdm.export.onnx_file import onnx_model
from kalmannet_ofdm.export.trial import load_export, onnx_session

onnx = pytest.importorskip("onnx", reason="needs the onnx extra")
pytest.importorskip("onnxruntime", reason="needs the onnx extra")
GRID = kn.Grid(num_tones=24, num_ofdm_symbols=4, num_rx=2, pilots={0: 8, 3: 8})
LINK = kn.Scenario(grid=GRID, channel={"model": "jakes", "profile": "EVA", "doppler_hz": 70})


class Function(nn.Module):
    """Of complex x [frame, 4, 4]."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, pairs):
        found = self.function(torch.view_as_complex(pairs))
        found = found if isinstance(found, tuple) else (found,)
        return [torch.view_as_real(x.resolve_conj()) if x.is_complex() else x for x in found]


def draw(frames):
    return [torch.randn(frames, 4, 4, 2, generator=torch.Generator().manual_seed(frames))]


def converted(function):
    program = lower(Function(function), draw)
    model = onnx_model(program, ["x"], [f"out{i}" for i in range(len(program.outputs))], {})
    onnx.checker.check_model(model, full_check=True)
    return model


def operators(graph):
    for node in graph.node:
        yield node
        for attribute in node.attribute:
            yield from operators(attribute.g)


def in_place(x):
    x = x.clone()
    x.diagonal(1, 1, 2).mul_(2j)
    x[:, 1::2] += 1
    x[:, -1, 1:3] = 3j
    x.real[:, [0, 2], [1, 3]] = x.imag[:, 0, :2] * 2
    return x


def factored(x):
    factors, pivots, _ = linalg.lu_factor_ex(x.to(torch.complex128))
    solved = linalg.lu_solve(factors, pivots, x.mT.to(torch.complex128), adjoint=True)
    return solved, factors.diagonal(dim1=1, dim2=2).abs().log().sum(1)


def positive(x):
    factor = linalg.cholesky_ex(x @ x.mH + torch.eye(4))[0]
    return (
        factor,
        torch.cholesky_solve(x, factor),
        linalg.solve_triangular(factor.mH, x, upper=True, left=False),
    )


def recurrence(x):
    """A loop in a loop, with a value from two rounds back, and others that differ by round or are kept."""
    before, now, kept = x, x.mT, []
    for turn, part in enumerate([x.sum(1), x.sum(2), x[:, 0], x[:, 1], x[:, 2], x[:, :, 3], x[:, 3]]):
        mixed = now + before / (turn + 2) + part.unsqueeze(1)
        before, now = now, linalg.solve_ex(mixed @ mixed.mH + torch.eye(4), mixed)[0]
        kept.append(now)
    return torch.stack(kept, 1)


LAYERS = nn.Sequential(
    *(nn.Conv2d(2, 4, 3, padding="same", dilation=(2, 1), groups=2), nn.BatchNorm2d(4), nn.GELU()),
    *(nn.GroupNorm(2, 4), nn.LeakyReLU(), nn.ConvTranspose2d(4, 2, 2, 2), nn.LayerNorm(8), nn.Softplus()),
    *(nn.Linear(8, 3), nn.SiLU(), nn.Dropout(), nn.ELU()),
).eval()
LAYERS[1].running_mean.normal_()
FUNCTIONS = {
    "arithmetic": lambda x: (
        *(x * x.mH, 2j - x, x.real + x, x / x.mT, 1 / x, x.real / x, x.exp(), x.sgn(), x**3, x.conj().imag),
        *(
            x.abs(),
            x.angle(),
            (x * 0 - 1).angle().abs(),
            (x * 1e30).abs() / 1e30,
            torch.addcmul(x, x, x, value=2),
        ),
    ),
    "real": lambda x: (
        *(
            x.real.sinc(),
            x.real.exp2(),
            x.abs().log1p(),
            x.real.tanh().mul(0.9).atanh(),
            x.real.clamp(-0.3, 0.5),
        ),
        *(
            x.real % 0.7,
            x.real.round(),
            x.real.atan2(x.imag),
            x.abs().rsqrt(),
            functional.threshold(x.real, 0.1, 2),
        ),
        *(
            torch.where((x.real > 0) & ~(x.imag < 1), x, 1j),
            (x != 0).all(1),
            (x.real > 1).any(2),
            x.isfinite(),
        ),
    ),
    "moves": lambda x: (
        *(x.flip(1), x.roll(1, 2), x.repeat(1, 2, 3), x.tril(-1), x.unfold(1, 2, 1), x[:, [3, 0], [-1, 2]]),
        *(functional.pad(x, [1, -1, 2, 0], value=2), x.split(3, 2)[1], torch.diag_embed(x), x[:, :, None].mT),
        *(
            x.gather(2, x.abs().argmax(2, True)),
            x.index_add(1, torch.tensor([1, 1, 0, 2]), x),
            x.flatten()[16:],
        ),
        *(torch.cat([x, x.real])[len(x) :], x[:, torch.eye(4, dtype=torch.bool)], x[torch.arange(len(x)), 1]),
    ),
    "axes": lambda x: (
        *(
            x.mean([1, 2]),
            x.cumsum(1),
            x.real.softmax(1),
            x.real.logsumexp(2),
            x.var(1),
            linalg.norm(x, dim=2),
        ),
        *(*x.real.max(1), x.real.amin([1, 2]), *x.real.median(2), *x.real.sort(1), x.real.topk(2)[0]),
        *(
            x.real.where(x.imag < 1, torch.nan).nanmedian(1)[0],
            functional.avg_pool1d(x.real, 3, 1, 1, False, False),
        ),
    ),
    "transforms": lambda x: (torch.fft.fft(x, 6), torch.fft.ifft(x, 384, 1, "ortho"), torch.fft.rfft(x.real)),
    # A zero diagonal needs pivoting.
    "solves": lambda x: (
        *(linalg.solve_ex(x * (1 - torch.eye(4)), x.mT, left=left)[0] for left in (True, False)),
        *(linalg.inv_ex(x.real)[0], linalg.solve(x, x[:, 0]), *factored(x), *positive(x)),
    ),
    "in place": in_place,
    "recurrence": recurrence,
    "layers": lambda x: LAYERS(torch.view_as_real(x).movedim(3, 1)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_operators_match_torch_on_any_batch(name):
    session = onnx_session(converted(FUNCTIONS[name]).SerializeToString())
    for frames in (1, 4):
        (x,) = draw(frames)
        wanted = Function(FUNCTIONS[name])(x)
        for place, found in enumerate(session.run(None, {"x": x.numpy()})):
            np.testing.assert_allclose(
                found, wanted[place].numpy(force=True), 2e-4, 2e-4, err_msg=str(place), strict=True
            )


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_graph_for_aotinductor_matches_too(name):
    module, (x,) = Function(FUNCTIONS[name]), draw(3)
    for found, wanted in zip(InTorch(lower(module, draw, has_solver=True))(x), module(x), strict=True):
        torch.testing.assert_close(found, wanted, rtol=2e-4, atol=2e-4, equal_nan=True)


def test_what_repeats_is_written_once():
    def searches(function):
        return [node.op_type for node in operators(converted(function).graph)].count("ArgMax")

    # There are 28 pivots and 32; the first and last rounds may stand apart.
    assert 0 < searches(recurrence) <= 12
    assert 0 < searches(lambda x: linalg.inv_ex(x.repeat(1, 8, 8) + torch.eye(32))[0]) <= 3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (linalg.eigh(x)[0], x.real.lgamma()), "aten._linalg_eigh.default, aten.lgamma"),
        (lambda x: linalg.lu_factor_ex(x)[0] + 1, "aten.add"),
        (lambda x: x + torch.randn(4), "aten.randn"),
        (lambda x: x if x.real.sum() > 0 else -x, "depends on the values"),
        (lambda x: x / float(len(x)), "depends on the number of frames"),
    ],
)
def test_what_cannot_be_lowered_is_named(function, message):
    with pytest.raises(kn.InputError, match=message):
        converted(function)


class Plain(nn.Module):
    def __init__(self, scale=lambda frames: 1):
        super().__init__()
        self.layer, self.scale = nn.Conv2d(4, 4, 3, padding=1), scale

    def forward(self, y, noise_var, pilots):
        turned = y * (1 + pilots.conj()) / noise_var[:, None, None, None] * self.scale(len(y))
        return self.layer(torch.cat([turned.real, turned.imag], 1)).movedim(1, 3).unsqueeze(1)


@pytest.mark.parametrize("name", ["ls", "em", "ep", "unrolled:iterations=1", "auto:iterations=1", Plain()])
def test_receivers_match_on_any_batch_and_with_other_pilots(tmp_path, name):
    receiver = kn.load_receiver(name, LINK)
    path = kn.export_receiver(receiver, tmp_path / "rx.ONNX")
    assert not any(node.domain for node in operators(onnx.load(path, "protobuf").graph))
    exported, frames = load_export(path, "onnx"), LINK.simulate(4, torch.linspace(8, 25, 4))
    turns = torch.tensor([1, 1j, -1, -1j])[:, None, None, None]
    pilots = turns * GRID.pilot_grid().to(torch.complex64)
    for call in (
        (frames.y[:1], frames.noise_var[:1]),
        (frames.y * turns, frames.noise_var, pilots),
        (frames.y * 1j, frames.noise_var[1:2], pilots[1:2]),
    ):
        for found, wanted in zip(exported(*call), receiver(*call), strict=True):
            assert_close(found, wanted.detach(), 1e-3)


def test_a_wrong_graph_is_never_written(tmp_path):
    receiver = kn.load_receiver(Plain(lambda frames: 1 if frames > 1 else 2), LINK)
    with pytest.raises(kn.InputError, match="differs from the receiver"):
        kn.export_receiver(receiver, tmp_path / "rx.onnx")
    assert not list(tmp_path.iterdir())


def test_the_command_reports_its_trial_and_the_file_is_a_benchmark_row(cli):
    assert "As onnx" in cli("export", "ls", "--scenario", "siso", "--out", "rx.onnx")
    source, file = kn.benchmark("siso", ["ls", "rx.onnx"], 10, 4)["rows"]
    assert file["ber"] == source["ber"] and file["nmse_db"] == pytest.approx(source["nmse_db"], abs=1e-3)
