"""The docs are complete, their links lead somewhere, and their examples run."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import typer

from segfcm._cli.app import app
from segfcm._measure.columns import COLUMNS
from segfcm._run.tables import IMAGES
from segfcm._settings import DECLARATIONS

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


def words_of(line, as_number=float):
    parts = [word.removesuffix("%") for word in line.split()]
    return [as_number(float(word)) if re.fullmatch(r"[\d.]+", word) else word for word in parts]


def about(number):
    """It may differ a little between processors."""
    return pytest.approx(number, rel=0.02)


def code_in(text):
    """The words that stand in backticks."""
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", text))))


def rows(page):
    return [line for line in PAGES[ROOT / "docs" / page].splitlines() if line.startswith("| `")]


@pytest.mark.parametrize("name", typer.main.get_group(app).commands)
def test_every_flag_is_documented_with_its_command(name):
    text = PAGES[ROOT / "docs/tables.md"]
    if name != "cluster":
        text = PAGES[ROOT / "docs/commands.md"].split(f"\n## {name}\n")[1].split("\n## ")[0]
    documented = code_in(text) | set(re.findall(r"(?m)^    segfcm .*", text)[0].split())
    for parameter in typer.main.get_group(app).commands[name].params:
        if parameter.name not in DECLARATIONS and parameter.opts[0].startswith("-"):
            assert documented & set(parameter.opts), parameter.opts


@pytest.mark.parametrize("name", DECLARATIONS)
def test_every_setting_has_a_row_with_its_choices(name):
    firsts = {row: code_in(row.split("|")[1]) for row in rows("settings.md")}
    (row,) = (row for row, words in firsts.items() if f"--{name.replace('_', '-')}" in words)
    with_own_rows = set().union(*firsts.values())
    assert set(DECLARATIONS[name].choices) <= code_in(row) | with_own_rows


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page.resolve()
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [
                re.sub("[`.]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


def test_the_batches(tmp_path):
    shell("".join(blocks("docs/batches.md", "sh")), tmp_path)
    for folder in ("out", "together"):
        assert sorted(os.listdir(tmp_path / folder)) == ["1.tif", "2.tif", "3.tif"]
    assert len((tmp_path / "scores.csv").read_text().splitlines()) == 4
    assert (tmp_path / "later/2.tif").read_bytes() == (tmp_path / "together/2.tif").read_bytes()


@pytest.mark.parametrize(
    ("page", "made"),
    [
        ("README.md", "labels/coins_preview.png labels/text.png wells.html counts/objects.csv"),
        ("docs/tutorial.md", "compare/retina_compare.png wells.csv counts/A2_objects_preview.png"),
    ],
)
def test_a_page_s_commands_print_what_it_shows(tmp_path, capfd, page, made):
    shutil.copytree(ROOT / "sample_images", tmp_path / "sample_images")
    steps = re.findall(r"```sh\n([^`]*)```(?:\n```text\n([^`]*)```)?", PAGES[ROOT / page])
    assert sum(bool(shown) for _, shown in steps) >= 4
    for script, shown in steps:
        if "pytest" not in script:
            shell(script.removeprefix("pip install . && "), tmp_path)
            printed = capfd.readouterr()
            assert "warning" not in printed.err
            lines = [words_of(line) for line in printed.out.splitlines()]
            for line in shown.splitlines():
                assert words_of(line, about) in lines
    assert all((tmp_path / name).is_file() for name in made.split())


def test_every_column_of_the_tables_is_documented():
    documented = code_in(PAGES[ROOT / "docs/counting.md"])
    assert {each.name.format(axis="x", channel=1) for each in (*COLUMNS, *IMAGES)} <= documented


def test_the_python_example():
    names = {}
    exec("".join(blocks("docs/python.md", "python")), names)
    assert names["result"].labels.shape == (96, 96)


def test_the_scribbles_example(tmp_path):
    shutil.copytree(ROOT / "sample_images", tmp_path / "sample_images")
    shell(blocks("docs/scribbles.md", "sh")[-1], tmp_path)
    assert 0.05 < np.mean(iio.imread(tmp_path / "labels/retina.png") == 2) < 0.2
