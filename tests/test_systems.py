"""What only Windows and macOS do, forced on any system."""

import concurrent.futures
import os
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from images import noisy

from segfcm._jit.machine_code import cache_folder


@pytest.fixture
def images(cli):
    for name in ("a", "b", "c[1]"):
        np.save(f"{name}.npy", noisy()[0])


def test_patterns_are_expanded_where_no_shell_does_it(cli, images):
    for pattern, count in {"*.npy": 3, "?.npy": 2, "c[1].*": 1}.items():
        assert len(cli("segment -k 3 --model mfcm --json", pattern).records) == count
    assert "*.png does not exist" in cli("segment *.png", status=1).errors[0]


@pytest.mark.parametrize("system", ["win32", "darwin"])
def test_workers_are_spawned_and_windows_gets_at_most_61(cli, images, monkeypatch, system):
    asked, real = [], concurrent.futures.ProcessPoolExecutor

    def executor(workers, context, start):
        asked.append((workers, context.get_start_method()))
        return real(1, context, start)

    monkeypatch.setattr("segfcm._run.executor.sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(concurrent.futures, "ProcessPoolExecutor", executor)
    for number in range(70):
        shutil.copy("a.npy", f"{number}.npy")
    assert len(cli("segment . -k 3 --model mfcm --threads 99 --json").records) == 73
    assert asked == [(61 if system == "win32" else 72, "spawn")]


def test_a_system_with_no_user_numbers_has_the_same_cache(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert cache_folder.__wrapped__() == Path(tmp_path, ".cache", "segfcm")


@pytest.mark.parametrize(
    ("platform", "tag"),
    [
        ("macosx-14.2-arm64", "macosx_14_0_arm64"),
        ("macosx-10.13-universal2", "macosx_10_13_universal2"),
        ("win-amd64", "win_amd64"),
    ],
)
def test_the_wheel_s_tag_is_one_that_pip_accepts(platform, tag):
    pytest.importorskip("hatchling")
    build = runpy.run_path(str(Path(__file__).parents[1] / "hatch_build.py"))
    assert build["wheel_tag"](platform) == f"py3-none-{tag}"
