"""The docs are complete, their links lead somewhere, and their examples run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from segfcm import _settings
from segfcm._cli.app import app

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


def test_every_flag_and_choice_is_documented():
    words = set(re.findall(r"[\w-]+", " ".join(PAGES.values())))
    for command in typer.main.get_group(app).commands.values():
        flags = {name for parameter in command.params for name in parameter.opts if name[0] == "-"}
        assert flags <= words
    tables = (
        _settings.WEIGHTS,
        _settings.KERNELS,
        _settings.FILTERS,
        _settings.BIASES,
        _settings.SCALES,
    )
    assert {name for table in tables for name in table} <= words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page.resolve()
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_recipes(tmp_path):
    shell("".join(blocks("docs/batches.md", "sh")), tmp_path)
    for folder in ("out", "loop", "together"):
        assert sorted(os.listdir(tmp_path / folder)) == ["1.tif", "2.tif", "3.tif"]
    assert len((tmp_path / "scores.csv").read_text().splitlines()) == 4
    assert (tmp_path / "later/2.tif").read_bytes() == (tmp_path / "together/2.tif").read_bytes()


def test_the_readme_command(tmp_path):
    shutil.copytree(ROOT / "sample_images", tmp_path / "sample_images")
    shell(blocks("README.md", "sh")[0].split("&&")[-1], tmp_path)
    assert sorted(os.listdir(tmp_path / "labels")) == ["blobs.png", "blobs_preview.png"]


def test_the_python_example():
    names = {}
    exec(blocks("docs/python.md", "python")[0], names)
    assert names["result"].labels.shape == (96, 96)
