"""Machine code is made once, loaded without Numba, and never trusted when it is damaged."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import segfcm

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps machine code")
RUN = """
import sys, zlib, numpy as np, segfcm
from segfcm._compile.jit import on_first_compilation
{}
image = np.random.default_rng(0).normal(size=(40, 40)) + 3 * (np.arange(40) > 15)
with on_first_compilation(lambda: print("compiled")):
    found = segfcm.segment(image, 2, model="pkmfcm", gamma=0.1)
print("numba" in sys.modules, zlib.crc32(found.labels), found.centers.round(4).tolist())
"""


def run(cache, first="", **more):
    env = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | more
    words = [sys.executable, "-c", RUN.format(first)]
    *said, last = subprocess.check_output(words, env=env, cwd=cache, text=True).splitlines()
    with_numba, result = last.split(" ", 1)
    return said == ["compiled"], with_numba == "True", result


@pytest.fixture(scope="module")
def warm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    compiled, _, result = run(folder)
    assert compiled
    return folder, result


def test_a_second_process_needs_no_numba(warm):
    assert run(warm[0]) == (False, False, warm[1])


def test_a_reinstall_keeps_the_code_unless_the_source_changed(warm, tmp_path):
    shutil.copytree(Path(segfcm.__file__).parent, tmp_path / "segfcm", copy_function=shutil.copy)
    assert run(warm[0], PYTHONPATH=str(tmp_path)) == (False, False, warm[1])
    with open(tmp_path / "segfcm/_solver/kmeans.py", "a") as file:
        file.write("# changed\n")
    assert run(warm[0], PYTHONPATH=str(tmp_path)) == (True, True, warm[1])


@pytest.mark.parametrize("damage", [lambda b: b[:99], lambda b: b[:-9] + b"\xff" + b[-8:]])
def test_damaged_code_is_made_again(warm, tmp_path, damage):
    shutil.copytree(warm[0], tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("segfcm/move_centers-*"):
        path.write_bytes(damage(path.read_bytes()))
    assert run(tmp_path) == (True, True, warm[1])
    assert run(tmp_path) == (False, False, warm[1])


def test_numba_alone_gives_the_same_labels_and_has_a_cache(warm, tmp_path):
    off = "import segfcm._compile.jit; segfcm._compile.jit._KEEPS_CODE = False"
    assert run(tmp_path, off) == (True, True, warm[1])
    assert run(tmp_path, off) == (False, True, warm[1])


def test_a_folder_that_others_can_write_is_passed_over(tmp_path, monkeypatch):
    from segfcm._compile.machine_code import cache_folder

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "open"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert cache_folder.__wrapped__() == tmp_path / "open/segfcm"
    (tmp_path / "open/segfcm").chmod(0o777)
    assert cache_folder.__wrapped__() == tmp_path / "home/segfcm"


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
@pytest.mark.skipif(not shutil.which("objdump"), reason="objdump is not installed")
def test_the_sweep_vectorizes(warm, tmp_path):
    """Packed divisions and shifts show that the memberships and the kernel are vectors."""
    (code,) = warm[0].glob("segfcm/sweeps-*")
    (tmp_path / "sweep.o").write_bytes(code.read_bytes()[32:])
    assembly = subprocess.check_output(["objdump", "-dr", tmp_path / "sweep.o"], text=True)
    assert len(re.findall(r"divps", assembly)) >= 2
    assert re.search(r"pslld", assembly), "the exponential is scalar"
    assert not re.search(r"expf|powf|maskmov", assembly)
