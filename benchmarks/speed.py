"""Speed and memory, each as a ratio to something else that is measured in the same run.

python benchmarks/speed.py [SHARED_FOLDER] [--only ROW,ROW] [--plot FILE.png]
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import skfuzzy
from sklearn.cluster import KMeans

import segfcm
from segfcm._solver.objective import KERNELS, PENALTIES, WEIGHTS
from segfcm._synth import synthesize

SIDE, K = 2048, 4
SEGFCM = [sys.executable, "-m", "segfcm"]
# What, ours, the other's, the ratio with its unit, and the target.
Row = tuple[str, str, str, str, str]

PEER_LOOP = """
import sys, pathlib, imageio.v3 as iio, numpy as np
from scipy.ndimage import median_filter
from sklearn.cluster import KMeans
out = pathlib.Path(sys.argv[2]); out.mkdir(exist_ok=True)
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    image = median_filter(iio.imread(path), 3)
    labels = KMeans(4, n_init=1, random_state=0).fit_predict(image.reshape(-1, 1).astype("f4"))
    iio.imwrite(out / path.name, labels.reshape(image.shape).astype(np.uint8))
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


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The least of several runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def process(*words: object, repeats: int = 5, **env: str) -> float:
    command, full = [str(word) for word in words], os.environ | env
    return seconds(
        lambda: subprocess.run(command, check=True, capture_output=True, env=full), repeats
    )


def figure(number: float) -> str:
    return f"{float(f'{number:.3g}'):,g}"


def faster(what: str, ours: float, theirs: float, target: float, unit: str = "s") -> Row:
    verdict = "met" if theirs / ours >= target else "MISSED"
    return (
        what,
        f"{figure(ours)} {unit}",
        f"{figure(theirs)} {unit}",
        f"{figure(theirs / ours)}× faster",
        f"{target:g}×, {verdict}",
    )


def at_most(what: str, ours: float, theirs: float, target: float, unit: str = "s") -> Row:
    verdict = "met" if ours / theirs <= target else "MISSED"
    return (
        what,
        f"{figure(ours)} {unit}",
        f"{figure(theirs)} {unit}",
        f"{ours / theirs:.3g}× as much",
        f"at most {target:g}×, {verdict}",
    )


def iteration(folder: Path, shared: Path | None) -> Iterator[Row]:
    """For a pixel, class and iteration. scikit-fuzzy's is a long run less a short one."""
    image = picture()
    each = 1e9 / (image.size * K)
    data = image.reshape(1, -1).astype(float)
    short, long = (seconds(lambda n=n: skfuzzy.cmeans(data, K, 2, 0, n, seed=0), 3) for n in (1, 5))
    theirs = (long - short) / 4 * each

    def ours(what: str, target: float, **given: object) -> Row:
        """The quickest of many iterations, and their median, which a busy machine raises."""
        given = {"classes": K, "model": "pkmfcm", "gamma": 0.05, "tol": 0, "max_iter": 200} | given
        ticks: list[float] = []
        segfcm.segment(image, progress=lambda *_: ticks.append(time.perf_counter()), **given)
        least, median = np.quantile(np.diff(ticks), (0, 0.5)) * each
        row = faster(what, least, theirs, target, "ns")
        return *row[:3], f"{row[3]} (median {theirs / median:.3g}×)", row[4]

    what = "one pKMFCM iteration (RBF, S-II, 8 neighbors), {}, beside scikit-fuzzy's"
    yield ours(what.format("one thread"), 40, threads=1)
    yield ours(what.format("two threads"), 100, threads=2)
    # Each mix is timed briefly, with a weight so narrow that no shortcut applies.
    mixes = {}
    for mix in itertools.product(WEIGHTS, KERNELS[1:], PENALTIES[1:]):
        settings = dict(zip(("weight", "kernel", "penalty"), mix, strict=True))
        settings |= {"fuzziness": 1.7, "weight_beta": 0.3 if mix[0] == "welsch" else 0.03}
        brief = {"model": "pkmfcm", "gamma": 0.05, "tol": 0, "max_iter": 20} | settings
        mixes[seconds(lambda b=brief: segfcm.segment(picture(512), K, threads=1, **b), 2)] = (
            settings
        )
    slowest = mixes[max(mixes)]
    name = ", ".join(list(slowest.values())[:3])
    yield ours(f"the slowest mix ({name}) at m = 1.7, two threads", 20, threads=2, **slowest)
    u = np.ones((K, image.size), np.float32)
    floor = seconds(lambda: (np.multiply(u, 1.0, out=u), image.max())) * each
    yield "the floor: streaming the arrays once, on one thread", f"{floor:.3g} ns", "", "", ""


def convergence(folder: Path, shared: Path | None) -> Iterator[Row]:
    from skimage import data

    for name, image, target in (
        ("8-bit gray", as_bytes(picture()), 300),
        ("16-bit gray", (picture() * 200).clip(0, 65_535).astype(np.uint16), 300),
        ("a color photograph (512²)", data.astronaut(), 50),
    ):
        axis = -1 if image.ndim == 3 else None
        points = image.reshape(image.shape[0] * image.shape[1], -1).T.astype(float)
        began = time.perf_counter()
        # Its tolerance is on the norm of all changes; this is 1e-4 for each point.
        centers = skfuzzy.cmeans(points, K, 2, 1e-4 * points.shape[1] ** 0.5, 300, seed=0)[0]
        theirs = time.perf_counter() - began
        found = segfcm.segment(image, K, channel_axis=axis, model="mfcm").centers
        apart = np.abs(found - centers[np.argsort(centers.sum(axis=1))]).max() / np.ptp(image)
        ours = seconds(lambda i=image, a=axis: segfcm.segment(i, K, channel_axis=a, model="mfcm"))
        what = (
            f"plain FCM to convergence on {name}, beside scikit-fuzzy (centers {apart:.3%} apart)"
        )
        yield faster(what, ours, theirs, target)


def auto(folder: Path, shared: Path | None) -> Iterator[Row]:
    image = picture()
    ours = seconds(lambda: segfcm.segment(image, K))
    theirs = seconds(lambda: KMeans(K, n_init=1, random_state=0).fit_predict(image.reshape(-1, 1)))
    yield faster("`auto`, array to labels, beside `KMeans(n_init=1)`", ours, theirs, 1)


def brain(folder: Path, shared: Path | None) -> Iterator[Row]:
    what = "`auto` on mni152, file to file, beside Atropos"
    if (
        not shared
        or subprocess.run([sys.executable, "-c", "import ants"], capture_output=True).returncode
    ):
        yield what, "", "", "not run: it needs the data folder and antspyx", ""
        return
    volume = shared / "data/mni152/t1.nii.gz"
    ours = process(
        *SEGFCM, "segment", volume, "-k", 3, "--mask", "nonzero", "-o", folder / "a.nii.gz"
    )
    theirs = process(sys.executable, "-c", PEER_ATROPOS, volume, folder / "b.nii.gz", repeats=1)
    yield faster(what, ours, theirs, 10)


def batch(folder: Path, shared: Path | None) -> Iterator[Row]:
    (folder / "in").mkdir()
    for seed in range(500):
        iio.imwrite(folder / f"in/{seed:03}.png", as_bytes(picture.__wrapped__(256, seed)))
    ours = process(*SEGFCM, "segment", folder / "in", "-k", K, "-o", folder / "ours", repeats=3)
    theirs = process(sys.executable, "-c", PEER_LOOP, folder / "in", folder / "theirs", repeats=3)
    yield faster("500 images of 256², beside a loop of median filter and KMeans", ours, theirs, 2)


def startup(folder: Path, shared: Path | None) -> Iterator[Row]:
    iio.imwrite(image := folder / "small.png", as_bytes(picture(256)))
    one = (*SEGFCM, "segment", image, "-k", K, "-o", folder / "small")
    warm = process(*one)
    imports = process(sys.executable, "-c", "import numba, imageio.v3, sklearn.cluster")
    yield faster(
        "one 256² image, beside importing numba, imageio and sklearn.cluster", warm, imports, 1
    )
    bare = process(sys.executable, "-c", "import typer, rich.console", repeats=9)
    yield at_most(
        "`--help`, beside importing typer and rich", process(*SEGFCM, "--help", repeats=9), bare, 3
    )
    first, second = (
        process(*one, repeats=n, NUMBA_CACHE_DIR=str(folder / "cache")) for n in (1, 3)
    )
    yield at_most("the first run, which compiles, beside the second", first, second, 12)
    compared = process(*SEGFCM, "compare", image, "-k", K, "-o", folder / "small")
    yield at_most("`compare` of 13 models on that image, beside one `segment`", compared, warm, 3)


def peak(image: np.ndarray, folder: Path) -> int:
    np.save(folder / "peak.npy", image)
    return int(subprocess.check_output([sys.executable, "-c", PEAK, folder / "peak.npy"]))


def growth(folder: Path, shared: Path | None) -> Iterator[Row]:
    small, large = picture(), picture.__wrapped__(round(SIDE * 10**0.5))
    peaks = [peak(image, folder) for image in (small, large)]
    what = "peak bytes a pixel of `auto` with its input, beside 6·k + 24"
    yield at_most(what, peaks[0] / small.size, 6 * K + 24, 1, "B")
    times = [seconds(lambda i=image: segfcm.segment(i, K), 3) for image in (small, large)]
    yield at_most("ten times the pixels: time", times[1], times[0], 12)
    yield at_most("ten times the pixels: memory", peaks[1] / 2**20, peaks[0] / 2**20, 11, "MiB")


def large(folder: Path, shared: Path | None) -> Iterator[Row]:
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
    watched = (
        "import atexit, runpy; atexit.register(lambda: print(next(line.split()[1] for line in "
        "open('/proc/self/status') if 'VmHWM' in line))); "
        "runpy.run_module('segfcm', run_name='__main__')"
    )
    words = [
        "segment",
        folder / "large.zarr",
        "-k",
        str(K),
        "-o",
        folder / "labels.zarr",
        "--quiet",
    ]
    began = time.perf_counter()
    kilobytes = int(subprocess.check_output([sys.executable, "-c", watched, *words]))
    blockwise = (time.perf_counter() - began) / 1024**3 * 1e9
    yield at_most("a 1024³ volume in blocks: peak memory", kilobytes / 2**20, 1.5, 1, "GiB")
    yield at_most(
        "its time for a voxel, beside a part of it in memory", blockwise, in_memory, 2, "ns"
    )
    same = (zarr.open(folder / "labels.zarr", mode="r")[:256, :512, :512] == expected)[
        :-8, :-8, :-8
    ]
    seams = np.mean([same[127:129].mean(), same[:, 127:129].mean(), same[:, :, 255:257].mean()])
    verdict = "met" if min(same.mean(), seams) >= 0.998 else "MISSED"
    yield (
        "its labels that agree with that part's: all, and at block borders",
        f"{same.mean():.3%}",
        "",
        f"{seams:.3%} at borders",
        f"99.8%, {verdict}",
    )


def plot(path: Path) -> None:
    from matplotlib.figure import Figure

    sides = [64, 128, 256, 512, 1024, 2048, 4096]
    runs = {
        "segfcm auto": lambda x: segfcm.segment(x, K),
        "segfcm plain FCM, 8-bit": lambda x: segfcm.segment(x, K, model="mfcm"),
        "KMeans(n_init=1)": lambda x: KMeans(K, n_init=1, random_state=0).fit(
            x.reshape(-1, 1).astype("f4")
        ),
        "scikit-fuzzy": lambda x: skfuzzy.cmeans(
            x.reshape(1, -1), K, 2, 1e-4 * len(x), 300, seed=0
        ),
    }
    page = Figure((6, 4), layout="constrained")
    axes = page.subplots()
    for (name, run), marker in zip(runs.items(), "os^d", strict=True):
        slow = name == "scikit-fuzzy"
        images = [as_bytes(picture(side)) for side in sides[: 5 if slow else None]]
        times = [seconds(lambda r=run, i=image: r(i), 1 if slow else 3) for image in images]
        axes.loglog([image.size for image in images], times, marker=marker, label=name)
    axes.set(xlabel="pixels", ylabel="seconds", title="Four classes, array to labels")
    axes.grid(alpha=0.3)
    axes.legend()
    page.savefig(path, dpi=110)


GROUPS = {
    f.__name__: f for f in (iteration, convergence, auto, brain, batch, startup, growth, large)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", nargs="?", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default=",".join(GROUPS), help="of " + ", ".join(GROUPS))
    parser.add_argument("--plot", type=Path, help="also draw time against size")
    arguments = parser.parse_args()
    print("| work | segfcm | beside | ratio | target |\n|---|---|---|---|---|")
    for name in filter(None, arguments.only.split(",")):
        folder = Path(tempfile.mkdtemp())
        try:
            for row in GROUPS[name](folder, arguments.shared):
                print("| " + " | ".join(row) + " |", flush=True)
        finally:
            shutil.rmtree(folder)
    if arguments.plot:
        plot(arguments.plot)


if __name__ == "__main__":
    main()
