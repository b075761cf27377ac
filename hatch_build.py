"""Put machine code into a wheel. If that fails, the wheel is pure Python and compiles when run."""

import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

WHEEL_LEVELS = ("x86-64-v3", "x86-64-v4", "generic")  # of these, what the builder can run


class MachineCode(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._folder = tempfile.TemporaryDirectory()
        if version == "editable":
            return
        words = [sys.executable, __file__, self._folder.name]
        if subprocess.run(words, cwd=self.root).returncode:
            self.app.display_warning("This wheel holds no machine code; its first run compiles.")
            return
        for name in os.listdir(self._folder.name):
            path = os.path.join(self._folder.name, name)
            build_data["force_include"][path] = f"segfcm/_jit/built/{name}"
        build_data |= {"pure_python": False, "tag": wheel_tag(sysconfig.get_platform())}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()


def wheel_tag(platform: str) -> str:
    """From macOS 11 on, pip accepts no minor version but 0."""
    platform = re.sub(r"^macosx-(1[1-9]|[2-9]\d)(\.\d+)*", r"macosx-\1.0", platform)
    return "py3-none-" + re.sub("[-.]", "_", platform)


def write_code(folder: Path) -> None:
    """In a process of its own, which fails unless all the code loads and solves a small problem."""
    import numpy as np

    from segfcm._fcm.objective import Objective, Stopping
    from segfcm._fcm.solve import Points, solve
    from segfcm._jit import machine_code
    from segfcm._jit.jit import ENTRY_POINTS, compiled_files
    from segfcm._jit.loop import HOTTEST, loop_named

    levels = [level for level in WHEEL_LEVELS if level in machine_code.levels()]
    if not levels:
        raise SystemExit(f"This processor lacks the level {WHEEL_LEVELS[0]}.")
    machine_code.fresh |= (files := compiled_files(ENTRY_POINTS, levels))
    if len(files) < len(ENTRY_POINTS) + len(HOTTEST) * len(levels[1:]):
        raise SystemExit("Numba could not make all the machine code.")
    loads = all(machine_code.address_of(loop_named(name).symbol) for name in ENTRY_POINTS)
    points = Points(np.linspace(0, 1, 999, dtype=np.float32)[None])
    centers = solve(points, Objective(), np.array([[0.1], [0.7]]), Stopping()).centers
    if not (loads and abs(centers.sum() - 1) < 0.01):
        raise SystemExit("The machine code does not run here.")
    for name, data in files.items():
        (folder / name).write_bytes(data)


if __name__ == "__main__":
    write_code(Path(sys.argv[1]))
