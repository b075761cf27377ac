"""The docs are complete, their links lead somewhere, and their examples run."""

import csv
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import specimens
import tifffile
import typer
from images import as_bytes, noisy, phantom
from PIL import Image
from scipy import ndimage

from segfcm._cli.app import app
from segfcm._settings import DECLARATIONS

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[ROOT / page], re.DOTALL)


def shell(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["bash", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, check=True)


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
                heading.lower().replace(" ", "-").replace("`", "") for heading in headings
            ]


def test_the_batches(tmp_path):
    shell("".join(blocks("docs/batches.md", "sh")), tmp_path)
    for folder in ("out", "together"):
        assert sorted(os.listdir(tmp_path / folder)) == ["1.tif", "2.tif", "3.tif"]
    assert len((tmp_path / "scores.csv").read_text().splitlines()) == 4
    assert (tmp_path / "later/2.tif").read_bytes() == (tmp_path / "together/2.tif").read_bytes()


def test_the_readme_command(tmp_path):
    shutil.copytree(ROOT / "sample_images", tmp_path / "sample_images")
    shell(blocks("README.md", "sh")[0].split("&&")[-1], tmp_path)
    assert sorted(os.listdir(tmp_path / "labels")) == ["coins.png", "coins_preview.png"]


def test_the_python_example():
    names = {}
    exec("".join(blocks("docs/python.md", "python")), names)
    assert names["result"].labels.shape == (96, 96)


def test_the_scribbles_example(tmp_path):
    shutil.copytree(ROOT / "sample_images", tmp_path / "sample_images")
    shell(blocks("docs/scribbles.md", "sh")[-1], tmp_path)
    assert 0.05 < np.mean(iio.imread(tmp_path / "labels/retina.png") == 2) < 0.2


def follow(recipe, folder):
    shell(script := blocks("docs/recipes.md", "sh")[recipe], folder)
    assert script.count("segfcm ") <= 4


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_recipe_for_porosity(tmp_path):
    z, y, x = np.ogrid[:24, :128, :128]
    core = np.hypot(y - 64, x - 64) + 0 * z < 56
    pores = (z % 12 - 6) ** 2 + (y % 16 - 8) ** 2 + (x % 16 - 8) ** 2 < 17
    pores &= np.hypot(y // 16 * 16 - 56, x // 16 * 16 - 56) < 45
    volume = np.random.default_rng(0).normal(20 + 160 * core - 130 * pores, 5)
    (tmp_path / "slices").mkdir()
    for number, plane in enumerate(as_bytes(volume)):
        iio.imwrite(tmp_path / f"slices/{number}.png", plane)
    follow(0, tmp_path)
    pore, _ = table(tmp_path / "pores/classes.csv")
    assert float(pore["share"]) == pytest.approx(100 * pores[core].mean(), rel=0.05)
    diameters = [float(row["equivalent_diameter"]) for row in table(tmp_path / "pores/objects.csv")]
    assert diameters == pytest.approx([2.5 * 8] * ndimage.label(pores)[1], rel=0.05)
    follow(9, tmp_path)
    shares = [float(row["share"]) for row in table(tmp_path / "profile/classes.csv")[::2]]
    assert shares == pytest.approx(100 * pores[:, core[0]].mean(axis=1), abs=1.5)


def test_the_recipe_for_counts(tmp_path):
    (tmp_path / "plate").mkdir()
    y, x = np.ogrid[:192, :192]
    for rows in (2, 3):
        nuclei = (np.hypot(y % 48 - 24, abs(x % 64 - 32) - 9) < 11) & (y < 48 * rows)
        planes = np.random.default_rng(0).poisson([100 + 600 * nuclei, 100 + x + 0 * y])
        tifffile.imwrite(tmp_path / f"plate/{rows}.tif", planes.astype("u2"), imagej=True)
    follow(1, tmp_path)
    assert [row["objects"] for row in table(tmp_path / "counts/classes.csv")] == [
        "",
        "12",
        "",
        "18",
    ]
    assert "mean_2" in table(tmp_path / "counts/objects.csv")[0]


def test_the_recipe_for_tissue_volumes(tmp_path):
    t1, truth = noisy((24, 40, 40), pattern="rings")
    files = {"t1": t1, "t2": np.random.default_rng(1).normal(4000 - 900.0 * truth, 200)}
    for label, name in enumerate(("csf", "gm", "wm"), 1):
        files[name] = ndimage.gaussian_filter(1.0 * (truth == label), 3)
    for name, values in (files | {"brain": np.ones(truth.shape)}).items():
        nibabel.save(
            nibabel.Nifti1Image(values, np.diag([2, 1, 1, 1])), tmp_path / f"{name}.nii.gz"
        )
    follow(2, tmp_path)
    (row,) = table(tmp_path / "volumes.csv")
    for name in ("size_1", "size_2", "soft_size_3"):
        assert float(row[name]) == pytest.approx(2 * truth.size / 3, rel=0.05)


def test_the_recipe_for_pages(tmp_path):
    (tmp_path / "scans").mkdir()
    pages = [Image.fromarray(as_bytes(phantom("lines", 2, n, inverted=1)[0])) for n in (80, 96)]
    pages[0].save(tmp_path / "scans/book.tif", save_all=True, append_images=pages[1:])
    pages[0].save(tmp_path / "scans/letter.jpg")
    follow(3, tmp_path)
    found = {path.name: Image.open(path).mode for path in (tmp_path / "ocr").iterdir()}
    assert found == dict.fromkeys(("book_001.tif", "book_002.tif", "letter.png"), "1")
    assert Image.open(tmp_path / "book.tif").n_frames == 2


def test_the_recipe_for_ci(tmp_path):
    follow(4, tmp_path)
    assert (tmp_path / "labels/square.tif").exists()


def test_the_recipe_for_positive_tissue(tmp_path, capfd):
    (tmp_path / "slides").mkdir()
    image, truth = specimens.ihc()
    iio.imwrite(tmp_path / "slides/a.png", image)
    follow(5, tmp_path)
    percent = float(capfd.readouterr().out.split()[-1])
    assert percent == pytest.approx(100 * np.mean(truth[truth > 1] == 3), abs=1.5)


def test_the_recipes_for_speckles_and_rings(tmp_path):
    (tmp_path / "plate").mkdir()
    y, x = np.ogrid[:160, :192]
    near, column = np.hypot(y % 80 - 40, x % 64 - 32), x // 64
    speckles = sum(
        (np.hypot(y % 80 - 34 - 12 * at, x % 64 - 32) < 3) & (column > at) for at in (0, 1)
    )
    for seed, well in enumerate(("A01", "A02")):
        channels = {"dapi": 100 + 600 * (near < 16), "gfp": 100 + 10 * seed + 900 * speckles}
        for name, clean in channels.items():
            image = np.random.default_rng(seed).poisson(clean).astype("u2")
            tifffile.imwrite(tmp_path / f"plate/{well}_{name}.tif", image)
    follow(6, tmp_path)
    assert [row["children"] for row in table(tmp_path / "speckles/parents.csv")] == [*"012"] * 4
    follow(7, tmp_path)
    means = [float(row["mean_1"]) for row in table(tmp_path / "rings/objects.csv")]
    assert means == pytest.approx([100] * 6 + [110] * 6, abs=2)


def test_the_recipe_for_a_wound(tmp_path):
    (tmp_path / "scratch").mkdir()
    widths, random = [120, 90, 60], np.random.default_rng(0)
    for number, width in enumerate(widths):
        cells = 90 * ndimage.gaussian_filter(random.normal(size=(192, 256)), 1)
        cells *= abs(np.arange(256) - 127.5) > width / 2
        iio.imwrite(tmp_path / f"scratch/{number}.png", as_bytes(random.normal(128 + cells, 2)))
    follow(8, tmp_path)
    rows = [row for row in table(tmp_path / "closing/classes.csv") if row["name"] == "wound"]
    assert [int(row["pixels"]) / 192 for row in rows] == pytest.approx(widths, abs=8)
