"""How soon the pages answer, in headless Chromium, which shares the cores with the server.

python benchmarks/pages.py SHARED_FOLDER [--only strokes,large,report]
"""

import argparse
import contextlib
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np
from scribbles import marked_set
from tables import table
from timing import seconds

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import browsers

STROKES = 15
# From lifting the pen to the frame that follows the new labels.
STOPWATCH = """
window.times = [];
canvas.addEventListener("pointerup", () => { window.lifted = performance.now(); }, true);
new MutationObserver(() => {
  if (!window.lifted || document.body.ariaBusy !== "false") return;
  const lifted = window.lifted;
  window.lifted = 0;
  requestAnimationFrame(() => times.push(performance.now() - lifted));
}).observe(document.body, { attributes: true });
"""
WAIT = """
const [count, done] = arguments;
(function wait() { times.length > count ? done() : setTimeout(wait, 50); })();
"""
MIDDLE = "return canvas.getContext('2d').getImageData(canvas.width / 2, 300, 1, 1).data"


def tissue(data: Path, side: int) -> tuple[np.ndarray, np.ndarray]:
    """A color image and its truth, mirrored out."""
    case = marked_set(data / "real/tissue")[0][0]
    margins = [(0, side - size) for size in case.truth.shape]
    return np.pad(case.image, [*margins, (0, 0)], "symmetric"), np.pad(
        case.truth, margins, "symmetric"
    )


def strokes(data: Path, browser: Any) -> None:
    image, truth = tissue(data, 1024)
    iio.imwrite("a.png", image)
    rows = []
    for way, features in {"correcting": "basic", "basic": "basic", "deep": "deep"}.items():
        with browsers.Server("a.png", "--features", features, "--scribbles", way) as server:
            page, random = browsers.Page(browser, server, truth.shape), np.random.default_rng(0)
            browsers.until(
                lambda page=page: page["#presets [value=texture] img"].get_attribute("src")
            )
            browser.execute_script(STOPWATCH)
            for number in range(2 + STROKES):
                label = 1 + number % 2
                y, x = random.choice(np.argwhere(truth[9:-99, 9:-9] == label)) + 9  # no buttons
                page.press(str(label))
                page.gesture("mouse", [(x - 4, y), (x + 4, y)])
                browser.execute_async_script(WAIT, number)
                if way == "basic" and number == 1:
                    page.click("#learn")
            times = np.divide(browser.execute_script("return times"), 1000)
            first, *later = times[{"correcting": 0, "basic": 2, "deep": 1}[way] :]
        rows.append([way, *(f"{x:.2f}" for x in (first, statistics.median(later), max(later)))])
    heads = ["strokes", "the first result", "later strokes: median", "slowest"]
    table("Seconds from a stroke to new labels, on a 1024² color image", heads, rows)


def large(data: Path, browser: Any) -> None:
    iio.imwrite("large.png", tissue(data, 8000)[0][..., 1], compress_level=1)
    began, row = time.perf_counter(), []
    with browsers.Server("large.png") as server:
        browser.get(server.address)
        for has_come in (lambda pixel: pixel[3], lambda pixel: pixel[0] != pixel[2]):
            browsers.until(lambda f=has_come: f(browser.execute_script(MIDDLE)))
            row.append(time.perf_counter() - began)
        browsers.until(lambda: browser.execute_script("return document.body.ariaBusy == 'false'"))
        row.append(time.perf_counter() - began)
    heads = ["the picture", "the first labels", "all labels"]
    table("Seconds from the command, on an 8000² gray PNG", heads, [[f"{x:.1f}" for x in row]])


def report(data: Path, browser: Any) -> None:
    paths = sorted((data / "real/nih3t3/images").iterdir())
    Path("many").mkdir()
    for number in range(2000):
        path = paths[number % len(paths)]
        Path(f"many/{number}{path.suffix}").symlink_to(path)
    line = "-m segfcm segment many -k 2 --model mfcm --report qc.html --quiet"
    subprocess.run([sys.executable, *line.split()], check=True)

    def load() -> None:
        browser.get(Path("qc.html").absolute().as_uri())
        browser.execute_async_script("requestAnimationFrame(() => setTimeout(arguments[0]))")

    row = [f"{Path('qc.html').stat().st_size / 1e6:.0f}", f"{seconds(load):.1f}"]
    table("A report of 2,000 images", ["MB", "seconds to open"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="strokes,large,report")
    arguments = parser.parse_args()
    data = arguments.shared.absolute() / "data"
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        browsers.start("chromium") as browser,
    ):
        for measure in (strokes, large, report):
            if measure.__name__ in arguments.only.split(","):
                measure(data, browser)


if __name__ == "__main__":
    main()
