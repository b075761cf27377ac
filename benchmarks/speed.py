"""Speed and memory, each as a ratio to something else that is measured in the same run.

python benchmarks/speed.py SHARED_FOLDER [--only ROW,ROW]
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import nibabel
import numpy as np
import peers
import skfuzzy
from labelled import FIRST_GROUP
from scipy import ndimage
from tables import table
from timing import PEAK_MEMORY, seconds, side_by_side

import segfcm
from segfcm._measure.synthetic import synthesize

SIDE, K = 2048, 4
ROOT = Path(__file__).parent.parent
SEGFCM = [sys.executable, "-m", "segfcm"]
Row = tuple[str, str, str, str]  # what, ours, the other's, and the ratio

OTSU_SCRIPT = """
import sys, imageio.v3 as iio, numpy as np
from skimage.filters import threshold_multiotsu
image = iio.imread(sys.argv[1])
iio.imwrite(sys.argv[2], np.digitize(image, threshold_multiotsu(image, 4)).astype(np.uint8))
"""
OTSU_LOOP = """
import sys, pathlib, imageio.v3 as iio, numpy as np
from skimage.filters import threshold_otsu
out = pathlib.Path(sys.argv[2]); out.mkdir(exist_ok=True)
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    image = iio.imread(path)
    iio.imwrite(out / f"{path.stem}.png", (image > threshold_otsu(image)).astype(np.uint8))
"""
PEER_LOOP = """
import sys, pathlib, imageio.v3 as iio, numpy as np
from scipy.ndimage import median_filter
from sklearn.cluster import KMeans
out = pathlib.Path(sys.argv[2]); out.mkdir(exist_ok=True)
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    image = median_filter(np.atleast_3d(iio.imread(path)), (3, 3, 1))
    points = image.reshape(-1, image.shape[2]).astype("f4")
    sample = points[np.random.default_rng(0).choice(len(points), min(len(points), 30_000), False)]
    labels = KMeans(2, n_init=3, random_state=0).fit(sample).predict(points)
    iio.imwrite(out / f"{path.stem}.png", labels.reshape(image.shape[:2]).astype(np.uint8))
"""
PEER_ATROPOS = """
import sys, ants
image = ants.image_read(sys.argv[1])
mask = ants.threshold_image(image, 1e-6, 1e9)
found = ants.atropos(a=image, x=mask, i="kmeans[3]", m="[0.2,1x1x1]", c="[5,0]")
ants.image_write(found["segmentation"], sys.argv[2])
"""
# Peak memory of one call, above that of the interpreter with the code loaded and the image in it.
PEAK = """
import sys, numpy as np, segfcm
def kilobytes(name):
    return next(int(line.split()[1]) for line in open("/proc/self/status") if name in line)
image = np.load(sys.argv[1])
segfcm.segment(image[:300, :300], 4)
open("/proc/self/clear_refs", "w").write("5")
before = kilobytes("VmRSS")
segfcm.segment(image, 4)
print(1024 * (kilobytes("VmHWM") - before) + image.nbytes)
"""


@cache
def picture(side: int = SIDE, seed: int = 0) -> np.ndarray:
    """Four classes, with Gaussian noise of 0.3 of their gap, as float32."""
    clean = synthesize("blobs", (side, side), K, seed=seed)[0]
    noise = np.random.default_rng(seed).standard_normal(clean.shape, np.float32)
    return clean + noise * np.float32(0.3 * 160 / 3)


def as_bytes(image: np.ndarray) -> np.ndarray:
    return image.round().clip(0, 255).astype(np.uint8)


def process(*words: object, cwd: Path | None = None, **env: str) -> Callable[[], Any]:
    command = [str(word) for word in words]
    return partial(
        subprocess.run, command, check=True, capture_output=True, cwd=cwd, env=os.environ | env
    )


def figure(number: float) -> str:
    return f"{float(f'{number:.3g}'):,g}"


def row(what: str, ours: float, theirs: float, unit: str = "s") -> Row:
    ratio = f"{figure(theirs / ours)}× less" if 2 * ours < theirs else f"{ours / theirs:.2f}×"
    return what, f"{figure(ours)} {unit}", f"{figure(theirs)} {unit}", ratio


def installed(folder: Path) -> Path:
    """The folder `bin` of the last commit, as pip installs it."""
    process("git", "clone", ROOT, place := folder / "clone")()
    process(sys.executable, "-m", "venv", place / ".venv")()
    process(place / ".venv/bin/pip", "install", place, PYTHONPATH="")()
    return place / ".venv/bin"


def startup(folder: Path, data: Path) -> Iterator[Row]:
    scripts, image = installed(folder), folder / "small.png"
    iio.imwrite(image, as_bytes(picture(256)))

    def run(cache: str = "") -> None:
        words = scripts / "segfcm", "segment", image, "-k", K, "-o", folder / "small"
        process(*words, NUMBA_CACHE_DIR=cache or tempfile.mkdtemp(dir=folder), PYTHONPATH="")()

    later = partial(run, str(folder))
    what = "the first run after installing the wheel, compared with a later one"
    yield row(what, *side_by_side(run, later, repeats=9))
    script = process(scripts / "python", "-c", OTSU_SCRIPT, image, folder / "b.png")
    what = "one 256² PNG, the whole process, compared with a multi-Otsu script"
    yield row(what, *side_by_side(later, script, repeats=21))


def tiled(folder: Path, pixels: int, count: int | None = None) -> np.ndarray:
    """A square that is filled with the first `count` images of a set, in turn."""
    images = [iio.imread(path) for path in sorted((folder / "images").iterdir())[:count]]
    height, width = np.min([image.shape[:2] for image in images], axis=0)
    side, each = round(pixels**0.5), itertools.cycle(images)
    rows = [
        np.hstack([next(each)[:height, :width] for _ in range(0, side, width)])
        for _ in range(0, side, height)
    ]
    return np.vstack(rows)[:side, :side].copy()


def large_images(data: Path) -> dict[str, tuple]:
    """Each with its k, its mask, and whether it is in color."""
    brain, real = np.asarray(nibabel.load(data / "mni152/t1.nii.gz").dataobj), data / "real"
    return {
        "a noisy image of 16 megapixels": (picture(4000), K, None, False),
        "a `tissue` image tiled to 16 megapixels": (tiled(real / "tissue", 16e6, 1), 2, None, True),
        "`nih3t3` images tiled to 16 megapixels": (tiled(real / "nih3t3", 16e6), 2, None, False),
        "mni152 under its mask": (brain, 3, brain > 0, False),
    }


def auto(folder: Path, data: Path) -> Iterator[Row]:
    for name, (image, k, mask, color) in large_images(data).items():
        ours = partial(segfcm.segment, image, k, mask, -1 if color else None)
        # Its scaling to 0-1 changes no label, so it is not timed.
        inside = np.ones(image.shape[: image.ndim - color], bool) if mask is None else mask

        def theirs(i: np.ndarray = image, k: int = k, m: np.ndarray = inside) -> np.ndarray:
            return peers.k_means(i.reshape(*m.shape, -1).astype(np.float32, copy=False), k, m)

        yield row(
            f"`auto` on {name}, compared with k-means", *side_by_side(ours, theirs, repeats=9)
        )


def choosing(folder: Path, data: Path) -> Iterator[Row]:
    images = {"noisy": (picture(500), K, None)}
    images["`tissue`"] = tiled(data / "real/tissue", 0.25e6, 1), 2, -1
    images["`nih3t3`"] = tiled(data / "real/nih3t3", 0.25e6), 2, None
    for name, (image, k, axis) in images.items():
        auto = partial(segfcm.segment, image, k, channel_axis=axis)
        given = partial(segfcm.segment, image, channel_axis=axis, **auto().settings)
        what = f"`auto` on a quarter of a megapixel, {name}, compared with its settings given"
        yield row(what, *side_by_side(auto, given, repeats=21))
    image = tiled(data / "real/colonies", SIDE**2)
    runs = (partial(segfcm.segment, image, 2, preset=name) for name in ("texture", "plain"))
    yield row("`texture` on `colonies` tiled to 2048², compared with `plain`", *side_by_side(*runs))


def fill(folder: Path, data: Path, kinds: Iterable[str], count: int) -> None:
    """Make a folder with so many copies of these kinds' images, in turn."""
    folder.mkdir()
    paths = [p for kind in kinds for p in sorted((data / "real" / kind / "images").iterdir())]
    for number, path in zip(range(count), itertools.cycle(paths)):
        shutil.copy(path, folder / f"{number:03}{path.suffix}")


def batch(folder: Path, data: Path) -> Iterator[Row]:
    fill(folder / "in", data, FIRST_GROUP, 500)
    ours = process(*SEGFCM, "segment", folder / "in", "-k", 2, "-o", folder / "ours")
    theirs = process(sys.executable, "-c", PEER_LOOP, folder / "in", folder / "theirs")
    what = "500 real images, file to file, compared with a loop of median + k-means"
    yield row(what, *side_by_side(ours, theirs, repeats=3))


def nuclei(folder: Path, data: Path) -> Iterator[Row]:
    """Each run writes into a new folder, as a first one does."""
    fill(folder / "in", data, ["nih3t3"], 200)

    def ours(*words: object) -> None:
        process(*SEGFCM, *words, folder / "in", "-o", tempfile.mkdtemp(dir=folder))()

    loop = process(sys.executable, "-c", OTSU_LOOP, folder / "in", folder / "theirs")
    *times, theirs = side_by_side(partial(ours, "segment", "-k", 2), partial(ours, "count"), loop)
    for name, taken in zip(("segment -k 2", "count"), times, strict=True):
        yield row(
            f"`{name}` on 200 `nih3t3` images, compared with a loop of Otsu's threshold",
            taken,
            theirs,
        )


def splitting(folder: Path, data: Path) -> Iterator[Row]:
    y, x = np.ogrid[:3000, :3000]
    regions = {"one object of 6 megapixels": np.hypot(y - 1500, x - 1500) < 1380}
    image = tiled(data / "real/nih3t3", SIDE**2)
    regions["nuclei in 2048²"] = segfcm.segment(image, 2, preset="fluorescence").labels == 2
    for name, region in regions.items():
        ours = partial(segfcm.objects, region, split=True, fill_holes=True)
        times = side_by_side(ours, partial(ndimage.distance_transform_edt, region))
        yield row(f"splitting and measuring {name}, compared with SciPy's distance map", *times)


def together(folder: Path, data: Path) -> Iterator[Row]:
    for kind in ("nih3t3", "tissue"):
        fill(folder / kind, data, [kind], 200)
        output = folder / f"{kind}_labels"
        words = (*SEGFCM, "segment", folder / kind, "-k", 2, "-o", output, "--batch")
        runs = (process(*words, batch) for batch in ("together", "separate"))
        what = f"200 `{kind}` images together, compared with `--batch separate`"
        yield row(what, *side_by_side(*runs, repeats=3))


def brain(folder: Path, data: Path) -> Iterator[Row]:
    if find_spec("ants"):
        volume = data / "mni152/t1.nii.gz"
        ours = process(*SEGFCM, "segment", volume, "-k", 3, "--mask", "nonzero", "-o", folder)
        theirs = process(sys.executable, "-c", PEER_ATROPOS, volume, folder / "b.nii.gz")
        yield row(
            "mni152, file to file, compared with Atropos", *side_by_side(ours), seconds(theirs)
        )


def iteration(folder: Path, data: Path) -> Iterator[Row]:
    """For a pixel, class and iteration. scikit-fuzzy's is a long run less a short one."""
    image = picture()
    points, each = image.reshape(1, -1).astype(float), 1e9 / (image.size * K)
    ticks: dict[int, list[np.ndarray]] = {1: [], 2: []}

    def ours(threads: int) -> None:
        given, heard = {"model": "pkmfcm", "gamma": 0.05, "tol": 0, "max_iter": 40}, []
        tick = lambda *_: heard.append(time.perf_counter())  # noqa: E731
        segfcm.segment(image, K, progress=tick, threads=threads, **given)
        ticks[threads].append(np.diff(heard))

    fuzzy = (partial(skfuzzy.cmeans, points, K, 2, 0, n, seed=0) for n in (1, 5))
    short, long, *_ = side_by_side(*fuzzy, partial(ours, 1), partial(ours, 2), repeats=3)
    for threads, name in ((1, "one thread"), (2, "two threads")):
        what = f"one pKMFCM iteration on {name}, compared with scikit-fuzzy's"
        yield row(what, np.median(ticks[threads]) * each, (long - short) / 4 * each, "ns")


def peak(image: np.ndarray, folder: Path) -> int:
    np.save(folder / "peak.npy", image)
    return int(subprocess.check_output([sys.executable, "-c", PEAK, folder / "peak.npy"]))


def growth(folder: Path, data: Path) -> Iterator[Row]:
    small, large = picture(), picture.__wrapped__(round(SIDE * 10**0.5))
    peaks = [peak(image, folder) for image in (small, large)]
    for side in (SIDE, 4000):
        what = (
            f"peak memory of `auto` for a pixel of an 8-bit {side}² image, compared with that input"
        )
        yield row(what, peak(as_bytes(picture(side)), folder) / side**2, 1, "B")
    times = side_by_side(
        *(partial(segfcm.segment, image, K) for image in (large, small)), repeats=3
    )
    yield row("ten times the pixels: time", *times)
    yield row("ten times the pixels: memory", peaks[1] / 2**20, peaks[0] / 2**20, "MiB")


def large(folder: Path, data: Path) -> Iterator[Row]:
    """A 1024³ volume, tiled from a seamless 256³ one with fresh noise in each slab."""
    import zarr

    clean = synthesize("blobs", (256,) * 3, K)[0]
    store = zarr.create_array(
        folder / "large.zarr", shape=(1024,) * 3, chunks=(64, 128, 128), dtype="u1"
    )
    random = np.random.default_rng(0)
    for z in range(0, 1024, 64):
        slab = np.tile(clean[z % 256 : z % 256 + 64], (1, 4, 4))
        store[z : z + 64] = as_bytes(slab + 16 * random.standard_normal(slab.shape, np.float32))
    part = store[:256, :512, :512]
    began = time.perf_counter()
    expected = segfcm.segment(part, K).labels
    in_memory = (time.perf_counter() - began) / part.size * 1e9
    words = ["segment", folder / "large.zarr", "-k", str(K), "-o", folder / "labels.zarr", "-q"]
    began = time.perf_counter()
    most = int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, *words]))
    blockwise = (time.perf_counter() - began) / 1024**3 * 1e9
    yield row(
        "a 1024³ volume in blocks: peak memory, compared with its size", most / 2**30, 1, "GiB"
    )
    yield row(
        "its time for a voxel, compared with a part of it in memory", blockwise, in_memory, "ns"
    )
    same = zarr.open(folder / "labels.zarr", mode="r")[:248, :504, :504] == expected[:-8, :-8, :-8]
    seams = np.mean([same[127:129].mean(), same[:, 127:129].mean(), same[:, :, 255:257].mean()])
    what = "its labels that differ from that part's: at block borders, compared with everywhere"
    yield row(what, 100 * (1 - seams), 100 * (1 - same.mean()), "%")


GROUPS = {
    f.__name__: f
    for f in (
        startup,
        auto,
        choosing,
        batch,
        nuclei,
        splitting,
        together,
        brain,
        iteration,
        growth,
        large,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default=",".join(GROUPS), help="of " + ", ".join(GROUPS))
    arguments = parser.parse_args()

    def rows() -> Iterator[Row]:
        for name in arguments.only.split(","):
            with tempfile.TemporaryDirectory() as folder:
                yield from GROUPS[name](Path(folder), arguments.shared.absolute() / "data")

    table("Medians", ["work", "segfcm", "compared with", "ratio"], rows())


if __name__ == "__main__":
    main()
