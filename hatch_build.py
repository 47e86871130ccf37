"""Compiles the kernels into a wheel, or in place for an editable install. Torch stands in if that fails."""

import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        compiler = runpy.run_path(str(Path(self.root, "src/kalmannet_ofdm/native/compiler.py")))
        self.folder = tempfile.TemporaryDirectory()
        in_place = version == "editable"
        try:
            libraries = compiler["build"](compiler["FOLDER"] if in_place else Path(self.folder.name))
        except compiler["BuildError"] as error:
            self.app.display_warning(f"Building without the compiled kernels: {error}")
            return
        if not in_place:
            build_data["force_include"] |= {str(x): f"kalmannet_ofdm/native/{x.name}" for x in libraries}
            # The kernels use neither Python's ABI nor torch's.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self.folder.cleanup()
