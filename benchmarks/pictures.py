"""Draw the pictures in docs/, from the sample images.

python benchmarks/pictures.py
"""

import contextlib
import io
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import imageio.v3 as iio
import numpy as np
from PIL import Image
from skimage import data

import segfcm
from segfcm._pages import palette
from segfcm._pages.drawing import sheet

ROOT = Path(__file__).parent.parent
SAMPLES, DOCS = ROOT / "sample_images", ROOT / "docs"


def from_command(words: str, made: str, picture: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "segfcm", *words.split(), "-o", folder]
        subprocess.run(command, cwd=ROOT, check=True)
        Image.open(Path(folder, made)).quantize(255, Image.Quantize.MAXCOVERAGE, 3).save(
            DOCS / picture, optimize=True
        )


def remedies() -> None:
    coins = iio.imread(SAMPLES / "coins.png")[:, :303] // 3 + 60
    coins[:30] = coins[-30:] = coins[:, :30] = coins[:, -30:] = 255
    cases = [
        (data.hubble_deep_field()[:303, 200:503], {"preset": "plain"}, {"preset": "fluorescence"}),
        (iio.imread(SAMPLES / "text.png")[:, :303], {"bias": "none"}, {"preset": "page"}),
        (coins, {"preset": "plain"}, {"mask": "auto"}),
    ]
    rows = []
    for image, *tries in cases:
        axis, row = (
            -1 if image.ndim == 3 else None,
            [("input", np.atleast_3d(image) * np.uint8([1, 1, 1]))],
        )
        for given in tries:
            labels = segfcm.segment(image, 2, channel_axis=axis, **given).labels
            row.append(
                (" ".join(f"--{k} {v}" for k, v in given.items()), palette.colors(2)[labels])
            )
        rows.append(row)
    sheet(rows).quantize(64).save(DOCS / "remedies.png", optimize=True)


@contextlib.contextmanager
def in_a_browser(width: int, height: int) -> Iterator[tuple[ModuleType, Any]]:
    """The tests' helpers and a browser, in an empty folder with the sample images."""
    sys.path.append(str(ROOT / "tests"))
    import browsers

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(SAMPLES, "sample_images")
        with browsers.start("chromium") as browser:
            browser.set_window_size(width, height)
            yield browsers, browser


def save_screen(browser: Any, picture: str) -> None:
    browser.execute_script("document.querySelector('#where')?.remove()")  # a temporary folder
    shot = Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGB")
    shot.save(DOCS / picture, quality=85, subsampling=0)


def learning() -> None:
    with in_a_browser(1180, 900) as (browsers, browser):
        Path("scribbles").mkdir()
        shutil.copy(SAMPLES / "retina_scribbles.png", "scribbles")
        words = ["sample_images/retina.png", "--names", "background,vessel", "--overwrite"]
        with browsers.Server(*words) as server:
            page = browsers.Page(browser, server, ())
            browsers.until(lambda: page["#presets [value=texture] img"].get_attribute("src"))
            save_screen(browser, "paint.jpg")


def correcting() -> None:
    words = ["sample_images/wells", "--names", "background,nuclei"]
    with in_a_browser(1180, 900) as (browsers, browser), browsers.Server(*words) as server:
        page = browsers.Page(browser, server, (256, 256))
        page.click("#next")
        page.draw(1, (46, 202), (58, 202))
        page.press("2")
        page.click("#count")
        browsers.until(lambda: page["#count-command"].text)
        browsers.until(lambda: page["#presets [value=texture] img"].get_attribute("src"))
        save_screen(browser, "corrected.jpg")


def report() -> None:
    with in_a_browser(1180, 1100) as (_, browser):
        words = "segment sample_images/wells --names background,nuclei --report wells.html"
        subprocess.run([sys.executable, "-m", "segfcm", *words.split()], check=True)
        browser.get(Path("wells.html").absolute().as_uri())
        save_screen(browser, "report.jpg")


if __name__ == "__main__":
    from_command(
        "segment sample_images/coins.png -k 2 --filter gaussian:3 --preview",
        "coins_preview.png",
        "preview.png",
    )
    from_command(
        "compare sample_images/retina.png -k 2 --preset all", "retina_compare.png", "presets.png"
    )
    from_command(
        "segment sample_images/retina.png --scribbles sample_images/retina_scribbles.png "
        "--names background,vessel --preview",
        "retina_preview.png",
        "scribbles.png",
    )
    from_command("count sample_images/wells --preview", "A2_objects_preview.png", "counted.png")
    remedies()
    learning()
    correcting()
    report()
