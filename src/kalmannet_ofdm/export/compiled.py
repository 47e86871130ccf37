"""A graph of real arithmetic as machine code, by AOTInductor."""

import contextlib
import io
import json
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from kalmannet_ofdm.errors import InputError
from kalmannet_ofdm.export.in_torch import InTorch
from kalmannet_ofdm.export.lowering import RealProgram

# Of processor time; see docs/results/deployment.md.
_SECONDS_PER_OPERATOR = 0.03
# Thousands of small operators gain little from these passes and from Inductor's vector code, which are slow
# to run and to compile. The C++ compiler still vectorises the kernels.
_OPTIONS = {
    "aot_inductor.package": True,
    "aot_inductor.compile_wrapper_opt_level": "O0",
    "aot_inductor.enable_line_tables": False,
    "use_pre_grad_passes": False,
    "use_joint_graph_passes": False,
    "pattern_matcher": False,
    "cpp.simdlen": 1,
}


def require_compiler() -> None:
    from torch._inductor import cpp_builder, exc

    try:
        cpp_builder.get_cpp_compiler()
    except exc.InvalidCxxCompiler:
        raise InputError("aoti needs a C++ compiler; install g++, or name another in CXX") from None


def compiled_package(program: RealProgram) -> bytes:
    """Every input has the frames on its first axis. The code is for this kind of CPU alone."""
    from torch._inductor import aot_compile, exc, package

    module = InTorch(program)
    count = module.count_operators()
    if (minutes := round(count * _SECONDS_PER_OPERATOR / 60)) > 1:
        warnings.warn(f"compiling these {count} operators takes about {minutes} minutes", stacklevel=1)
    example = tuple(torch.ones(3, *x.shape[1:], dtype=x.dtype) for x in program.inputs)
    frames = {0: torch.export.Dim("frames", min=1)}
    with torch.no_grad(), _without_notes():
        exported = torch.export.export(module, example, dynamic_shapes=((frames,) * len(example),))
        try:
            files: Any = aot_compile(exported.module(), example, options=dict(_OPTIONS))
        except exc.InductorError as error:
            raise InputError(f"AOTInductor failed: {str(error).strip().splitlines()[0]:.200}") from error
    for file in files:
        if file.endswith("_metadata.json"):
            _name_this_cpu(Path(file))
    content = io.BytesIO()
    package.package_aoti(content, files)
    return content.getvalue()


def _name_this_cpu(metadata: Path) -> None:
    """Without its own vector code Inductor names no instruction set, and every load would warn of that."""
    from torch._inductor.codecache import get_device_information

    metadata.write_text(json.dumps(json.loads(metadata.read_text()) | get_device_information("cpu")))


@contextlib.contextmanager
def _without_notes() -> Iterator[None]:
    """Inductor logs each solve that it leaves to libtorch."""

    def is_news(record: logging.LogRecord) -> bool:
        return "c-shim" not in record.getMessage()

    log = logging.getLogger("torch._inductor.ir")
    log.addFilter(is_news)
    try:
        yield
    finally:
        log.removeFilter(is_news)
