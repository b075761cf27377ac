"""Each recipe gives the known number, under blur and glow, and with a negative control."""

import csv

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import specimens
import tifffile
from images import as_bytes, noisy
from PIL import Image
from scipy import ndimage
from test_docs import blocks, shell

RANDOM = np.random.default_rng


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("slices", "plate", "scans", "slides", "scratch"):
        (tmp_path / name).mkdir()
    return lambda recipe: shell(blocks("docs/recipes.md", "sh")[recipe], tmp_path)


def column(path, head, **where):
    with open(path, newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
    return [float(row[head]) for row in rows]


def through_a_lens(light, blur=1.0):
    """A tenth of the light strays."""
    return 0.9 * ndimage.gaussian_filter(1.0 * light, blur) + 0.1 * ndimage.gaussian_filter(
        1.0 * light, 6 * np.array(blur)
    )


def counted(light, seed=0):
    return RANDOM(seed).poisson(100 + light).astype("u2")


def write_core(pores):
    z, y, x = np.ogrid[:24, :128, :128]
    core = np.hypot(y - 64, x - 64) + 0 * z < 56
    volume = RANDOM(0).normal(
        20 + ndimage.gaussian_filter(130.0 * core, 0.7) - through_a_lens(110 * pores, 0.7), 5
    )
    for number, plane in enumerate(as_bytes(volume)):
        iio.imwrite(f"slices/{number}.png", plane)
    return core


def test_porosity(follow):
    z, y, x = np.ogrid[:24, :128, :128]
    pores = (z % 12 - 6) ** 2 + (y % 16 - 8) ** 2 + (x % 16 - 8) ** 2 < 17
    pores &= np.hypot(y // 16 * 16 - 56, x // 16 * 16 - 56) < 45
    core = write_core(pores)
    follow(0)
    assert column("pores/classes.csv", "share", name="pore") == pytest.approx(
        [100 * pores[core].mean()], abs=0.7
    )
    diameters = column("pores/objects.csv", "equivalent_diameter")
    assert diameters == pytest.approx([2.5 * 8] * ndimage.label(pores)[1], rel=0.05)
    follow(9)
    shares = column("profile/classes.csv", "share", name="pore")
    assert shares == pytest.approx(100 * pores[:, core[0]].mean(axis=1), abs=2)


def test_porosity_of_a_solid_rock(follow):
    write_core(np.zeros((24, 128, 128)))
    follow(0)
    assert column("pores/classes.csv", "share", name="pore") == pytest.approx([0], abs=0.1)


def nuclei(count, seed):
    """Their numbers, and their light, which varies fivefold. Each has 253 pixels."""
    y, x = np.indices((192, 192))
    numbers = (1 + y // 48 * 4 + x // 48) * (np.hypot(y % 48 - 24, x % 48 - 24) <= 9)
    numbers[numbers > count] = 0
    return numbers, np.r_[0, RANDOM(seed).permutation(np.geomspace(300, 1500, 16))][numbers]


def test_counts(follow):
    for seed, count in enumerate((12, 0, 16)):
        light = through_a_lens(nuclei(count, seed)[1], 1.5)
        tifffile.imwrite(f"plate/{seed}.tif", counted(np.array([light, light / 2])), imagej=True)
    follow(1)
    assert column("counts/images.csv", "count") == [12, 0, 16]
    assert column("counts/objects.csv", "pixels") == pytest.approx([253] * 28, rel=0.1)
    first, second = (np.array(column("counts/objects.csv", f"mean_{c}")) - 100 for c in (1, 2))
    assert second / first == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("has_fluid", [True, False])
def test_tissue_volumes(follow, has_fluid):
    truth = np.maximum(noisy((32, 56, 56), pattern="rings")[1], 1 if has_fluid else 2)
    files = {
        name: 0.01 + ndimage.gaussian_filter(1.0 * (truth == label), 3)
        for label, name in enumerate(("csf", "gm", "wm"), 1)
    }
    brain = truth > 0
    files["t1"] = RANDOM(0).normal(through_a_lens(20 + 40 * truth, 0.6), 5)
    files["t2"] = RANDOM(1).normal(through_a_lens(4000 - 900.0 * truth, 0.6), 150)
    for name, values in (files | {"brain": 1.0 * brain}).items():
        nibabel.save(nibabel.Nifti1Image(values, np.diag([2, 1, 1, 1])), f"{name}.nii.gz")
    follow(2)
    sizes = [column("volumes.csv", f"size_{label}")[0] for label in (1, 2, 3)]
    assert sizes == pytest.approx(
        2 * np.bincount(truth[brain], minlength=4)[1:], abs=0.03 * 2 * brain.sum()
    )


def test_pages(follow):
    ink = specimens.page()[1] == 1

    def scan(is_printed):
        shade = through_a_lens(180 * ink * is_printed, 0.6) + ndimage.gaussian_filter(
            25.0 * ink[::-1, ::-1], 1.5
        )
        return Image.fromarray(as_bytes(RANDOM(0).normal(235 - shade, 3)))

    scan(True).save("scans/book.tif", save_all=True, append_images=[scan(False)])
    scan(True).save("scans/letter.jpg")
    follow(3)
    with Image.open("book.tif") as book:
        assert book.n_frames == 2
    for name, share in (
        ("book_001.tif", ink.mean()),
        ("book_002.tif", 0),
        ("letter.png", ink.mean()),
    ):
        with Image.open(f"ocr/{name}") as page:
            assert (page.mode, 1 - np.mean(page)) == ("1", pytest.approx(share, abs=0.01))


def test_the_check_in_ci_passes_and_can_fail(follow, cli):
    follow(4)
    tifffile.imwrite("square.tif", -tifffile.imread("square.tif").astype(float))
    cli(blocks("docs/recipes.md", "sh")[4].splitlines()[1].removeprefix("segfcm"), status=3)


def test_positive_tissue(follow, capfd):
    slides, expected = {"a": {}, "b": {"dab": 0}, "c": {"glass": False}}, []
    for name, given in slides.items():
        image, truth = specimens.ihc(**given)
        iio.imwrite(f"slides/{name}.png", as_bytes(through_a_lens(image, (1, 1, 0))))
        expected.append(100 * np.mean(truth[truth > 1] == 3))
    follow(5)
    percents = [float(line.split()[-1]) for line in capfd.readouterr().out.splitlines()[-3:]]
    assert percents == pytest.approx(expected, abs=1.5)


def test_speckles_and_rings(follow):
    """The first well has its signal in the nuclei. The second has it around them, and no spots."""
    numbers, light = nuclei(8, 0)
    cells, spots = ndimage.binary_dilation(numbers, iterations=9), np.zeros(numbers.shape)
    for at in range(8):
        for y, x in [(-4, -2), (4, -2), (0, 5)][: at % 4]:
            spots[24 + 48 * (at // 4) + y, 24 + 48 * (at % 4) + x] = 9000
    inside, outside = numbers > 0, cells & (numbers == 0)
    for well, signal in (
        ("A01", 400 * inside + 200 * outside + spots),
        ("A02", 200 * inside + 400 * outside),
    ):
        tifffile.imwrite(f"plate/{well}_dapi.tif", counted(through_a_lens(light, 1.5)))
        tifffile.imwrite(f"plate/{well}_gfp.tif", counted(through_a_lens(signal, 1.2), 1))
    follow(6)
    by_place = np.lexsort(
        [
            np.round(np.array(column("nuclei/objects.csv", f"centroid_{a}")[:8]) / 48 - 0.5)
            for a in "xy"
        ]
    )
    children = np.array(column("speckles/parents.csv", "children"))
    assert [*children[by_place], *children[8:]] == [0, 1, 2, 3] * 2 + [0] * 8
    follow(7)
    own, around = (
        np.array(column(f"{name}/objects.csv", "mean_1")) - 100 for name in ("nuclei", "rings")
    )
    assert np.all(own[:8] / around[:8] > 1.6)
    assert own[8:] / around[8:] == pytest.approx(0.6, abs=0.1)


def test_a_wound(follow):
    widths = [120, 90, 60, 0]
    for number, width in enumerate(widths):
        cells = 120 * ndimage.gaussian_filter(RANDOM(number).normal(size=(192, 256)), 0.8)
        cells *= abs(np.arange(256) - 127.5) > width / 2
        iio.imwrite(
            f"scratch/{number}.png", as_bytes(RANDOM(9).normal(128 + through_a_lens(cells, 0.7), 2))
        )
    follow(8)
    found = np.array(column("closing/classes.csv", "pixels", name="wound")) / 192
    assert found == pytest.approx(widths, abs=8)
