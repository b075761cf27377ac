"""Put machine code into a wheel. If that fails, the wheel is pure Python and compiles when run."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class MachineCode(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        words = [sys.executable, "-m", "segfcm._compile.building", self._folder.name]
        if subprocess.run(words, cwd=self.root).returncode:
            self.app.display_warning("This wheel holds no machine code; its first run compiles.")
            return
        for name in os.listdir(self._folder.name):
            path = os.path.join(self._folder.name, name)
            build_data["force_include"][path] = f"segfcm/_compile/built/{name}"
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
