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
from segfcm._jit import machine_code
from segfcm._jit.jit import ENTRY_POINTS

PACKAGE = Path(segfcm.__file__).parent
pytestmark = pytest.mark.skipif(
    not machine_code.CAN_COMPILE or machine_code.BUILT.exists(),
    reason="it needs Linux, and a checkout that holds no machine code",
)
RUN = """
import sys, zlib, numpy as np, segfcm
from segfcm._jit.jit import on_first_compilation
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


@pytest.fixture
def cache(warm, tmp_path):
    return shutil.copytree(warm[0], tmp_path / "cache")


def test_a_reinstall_keeps_the_code_unless_the_source_changed(warm, cache, tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "segfcm", copy_function=shutil.copy)
    shutil.move(cache / "segfcm", tmp_path / "segfcm/_jit/built")  # as in a wheel
    assert run(cache, PYTHONPATH=str(tmp_path)) == (False, False, warm[1])
    with open(tmp_path / "segfcm/_fcm/kmeans.py", "a") as file:
        file.write("# changed\n")
    assert run(cache, PYTHONPATH=str(tmp_path)) == (True, False, warm[1])
    assert sorted(path.name[:5] for path in cache.glob("segfcm/*")) == ["assig", "lloyd"]


def test_the_loops_for_scribbles_are_made_together_when_one_is_needed(warm, cache):
    before = set(cache.glob("segfcm/*.o"))
    marked = "segfcm.segment(np.eye(20), scribbles=np.eye(20, dtype=int) + 1)"
    assert run(cache, marked) == (False, False, warm[1])
    added = set(cache.glob("segfcm/*.o")) - before
    assert sorted(path.name[:4] for path in added) == ["add_", "diff", "scan"]


@pytest.mark.parametrize("damage", [lambda b: b[:99], lambda b: b[:-9] + b"\xff" + b[-8:]])
def test_damaged_code_is_made_again(warm, cache, damage):
    for path in cache.glob("segfcm/update_centers_*"):
        path.write_bytes(damage(path.read_bytes()))
    assert run(cache) == (True, False, warm[1])
    assert run(cache) == (False, False, warm[1])


@pytest.mark.parametrize("setting", ["NUMBA_NUM_THREADS", "NUMBA_DISABLE_JIT"])
def test_numbas_settings_do_not_recompile(warm, setting):
    assert run(warm[0], **{setting: "1"}) == (False, False, warm[1])


PROCESSOR = """
import llvmlite.binding as llvm
features = llvm.get_host_cpu_features()
llvm.get_host_cpu_name = lambda: "another"
llvm.get_host_cpu_features = lambda: features | {{{!r}: False}}
"""


@pytest.mark.skipif("x86-64-v3" not in machine_code.levels(), reason="it needs AVX2")
def test_code_serves_a_level_of_processor(warm, cache):
    assert run(cache, PROCESSOR.format("sha")) == (False, False, warm[1])
    compiled, _, result = run(cache, PROCESSOR.format("avx2"))
    assert (compiled, result.split()[0]) == (True, warm[1].split()[0])
    assert list(cache.glob("segfcm/*.x86-64-v2.o"))


BROKEN = "import llvmlite.binding as llvm; llvm.ObjectFileRef.from_data = None"
NO_CODE = "from segfcm._jit import machine_code; machine_code.CAN_COMPILE = False"


def test_numba_takes_over_and_its_cache_may_be_damaged(warm, cache):
    assert run(cache, BROKEN)[1:] == (True, warm[1])
    for path in cache.glob("segfcm/*.o"):
        path.unlink()
    assert run(cache, NO_CODE) == (False, True, warm[1])
    for path in cache.rglob("*update_centers*.nbi"):
        path.write_bytes(b"damaged")
    assert run(cache, NO_CODE) == (True, True, warm[1])


def test_plain_python_takes_over_where_numba_is_turned_off(tmp_path):
    line = "import segfcm; print(segfcm.segment([[0, 1, 9, 9]] * 4, 2, model='pkmfcm').counts)"
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    found = subprocess.check_output([sys.executable, "-c", f"{NO_CODE}; {line}"], env=settings)
    assert found.strip() == b"[8, 8]"


FORK = """
import os, signal, threading
from segfcm._fcm import kmeans
work, begun = lambda: kmeans.nearest(np.zeros((1, 9)), np.zeros((2, 1))), threading.Event()
with on_first_compilation(begun.set):
    threading.Thread(target=work).start()
    begun.wait()
if not (child := os.fork()):
    signal.alarm(120)
    work()
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
"""


def test_a_child_that_is_forked_while_a_thread_compiles_goes_on(warm, cache):
    for path in cache.glob("segfcm/assign_*"):
        path.unlink()
    assert run(cache, FORK)[2] == warm[1]


def test_a_failed_write_leaves_no_part(tmp_path, monkeypatch):
    monkeypatch.setattr(machine_code, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(machine_code, "fresh", {})
    (tmp_path / "taken.o").mkdir()
    machine_code.keep("taken.o", b"code")
    assert (os.listdir(tmp_path), machine_code.fresh) == (["taken.o"], {"taken.o": b"code"})


def test_a_folder_that_others_can_write_is_passed_over(tmp_path, monkeypatch):
    cache_folder = machine_code.cache_folder.__wrapped__
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "open"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    assert cache_folder() == tmp_path / "open/segfcm"
    (tmp_path / "open/segfcm").chmod(0o777)
    assert cache_folder() == tmp_path / "home/segfcm"


def test_every_compiled_function_is_an_entry_point():
    found = [
        ".".join([*path.relative_to(PACKAGE).with_suffix("").parts, first or second])
        for path in PACKAGE.rglob("*.py")
        for first, second in re.findall(
            r"(?m)^@compiled\ndef (\w+)|^(\w+) = with_constants", path.read_text()
        )
    ]
    assert sorted(found) == sorted(ENTRY_POINTS)


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it reads x86 assembly")
@pytest.mark.skipif(not shutil.which("objdump"), reason="objdump is not installed")
def test_the_sweep_vectorizes(warm, tmp_path):
    """Packed divisions and shifts show that the memberships and the kernel are vectors."""
    (code,) = warm[0].glob("segfcm/sweeps_*")
    (tmp_path / "sweep.o").write_bytes(code.read_bytes()[32:])
    assembly = subprocess.check_output(["objdump", "-dr", tmp_path / "sweep.o"], text=True)
    assert len(re.findall(r"divps", assembly)) >= 2
    assert re.search(r"pslld", assembly), "the exponential is scalar"
    assert not re.search(r"expf|powf|maskmov", assembly)
