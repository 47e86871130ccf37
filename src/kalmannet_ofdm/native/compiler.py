"""Compiles the kernels. Installing runs this; so does `python -m kalmannet_ofdm.native`.

It imports nothing but the standard library, since a build has neither torch nor this package.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "csrc"
FLAGS = ["-std=c++17", "-O2", "-ffp-contract=fast", "-fno-math-errno", "-fno-exceptions", "-fno-rtti"]
FLAGS += ["-shared", "-fPIC", "-fvisibility=hidden"]
# Named as `torch.backends.cpu.get_cpu_capability` names them, from the narrowest vectors to the widest.
INSTRUCTION_SETS = {"default": ["-DVECTOR_BYTES=16"]}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = ["-DVECTOR_BYTES=32", "-mavx2", "-mfma"]
    INSTRUCTION_SETS["avx512"] = ["-DVECTOR_BYTES=64", "-mavx512f", "-mavx512dq", "-mfma"]


class BuildError(RuntimeError):
    """There is no compiler, or it failed."""


def library_name(instruction_set: str) -> str:
    """The name holds a digest of the sources, so a library that is out of date is never loaded."""
    sources = sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cpp")])
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources))
    return f"kernels-{instruction_set}-{digest.hexdigest()[:12]}.so"


def compile_library(target: Path, flags: list[str]) -> Path:
    """Compile with `$CXX` or `c++`: with OpenMP if the compiler has it, and else for one thread."""
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    # One translation unit compiles the shared templates once.
    source = "".join(f'#include "{path.name}"\n' for path in sorted(SOURCES.glob("*.cpp")))
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        built = Path(folder) / target.name
        command = [*compiler, *FLAGS, *flags, f"-I{SOURCES}", "-o", str(built), "-x", "c++", "-"]
        for threading in (["-fopenmp"], []):
            try:
                result = subprocess.run(command + threading, input=source, capture_output=True, text=True)
            except OSError as error:
                raise BuildError(f"cannot run the C++ compiler '{compiler[0]}': {error.strerror}") from None
            if result.returncode == 0:
                return built.replace(target)
    raise BuildError(f"'{compiler[0]}' failed:\n{result.stderr[-4000:]}")


def build(folder: Path = FOLDER, instruction_sets: list[str] | None = None) -> list[Path]:
    """Put a library for each instruction set in `folder`, and remove those of other sources."""
    current = {name: folder / library_name(name) for name in INSTRUCTION_SETS}
    for stale in set(folder.glob("kernels-*.so")) - set(current.values()):
        stale.unlink()
    wanted = instruction_sets or list(INSTRUCTION_SETS)
    missing = [name for name in wanted if not current[name].exists()]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda name: compile_library(current[name], INSTRUCTION_SETS[name]), missing))
    return [current[name] for name in wanted]
