"""Counting and measuring nuclei, compared with the textbook watershed and `regionprops_table`.

python benchmarks/objects.py SHARED_FOLDER
"""

import argparse
import contextlib
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import disks
import imageio.v3 as iio
import numpy as np
from labelled import companion
from scipy import ndimage
from skimage import feature, filters, measure, segmentation
from tables import table
from timing import side_by_side

import segfcm
from segfcm._cli.app import run

Array = np.ndarray
KINDS = ("u2os", "nih3t3", "tracking")
PROPERTIES = (
    *("label", "num_pixels", "area", "equivalent_diameter_area", "centroid", "bbox"),
    *("axis_major_length", "axis_minor_length"),
    *("intensity_mean", "intensity_std", "intensity_min", "intensity_max"),
)


def ours(image: Array) -> Array:
    region = segfcm.segment(image, 2, preset="fluorescence").labels == 2
    return segfcm.objects(region, split=True, fill_holes=True, min_size="auto").labels


def textbook(image: Array) -> Array:
    """Li's threshold, filled holes, and a watershed from the peaks of the distance map."""
    region = ndimage.binary_fill_holes(image > filters.threshold_li(image))
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(region), 2)
    peaks = feature.peak_local_max(distance, 10, labels=measure.label(region), exclude_border=False)
    markers = np.zeros(image.shape, int)
    markers[*peaks.T] = 1 + np.arange(len(peaks))
    labels = segmentation.watershed(-distance, markers, mask=region)
    return labels * (np.bincount(labels.ravel()) >= 100)[labels]


def f1(labels: Array, truth: Array) -> float:
    """An object is found if it shares more than half of its union with a true one."""
    both = np.zeros((labels.max() + 1, int(truth.max()) + 1))
    np.add.at(both, (labels, truth), 1)
    found, true = both.sum(axis=1, keepdims=True), both.sum(axis=0)
    hits = np.count_nonzero((2 * both > found + true - both)[1:, 1:])
    return 200 * hits / (np.count_nonzero(found[1:]) + np.count_nonzero(true[1:]))


def scores(method: Callable[[Array], Array], folder: Path) -> list[float]:
    paths = sorted((folder / "images").iterdir())
    return [f1(method(iio.imread(path)), companion(path, "instances")) for path in paths]


def accuracy(data: Path) -> None:
    rows = []
    for name, method in (("**segfcm**", ours), ("the textbook watershed", textbook)):
        found = [scores(method, data / "real" / kind) for kind in KINDS]
        means = [np.mean(each) for each in found]
        rows.append([name, *(f"{x:.1f}" for x in (*means, np.mean(means)))])
    table("Mean F1 of the objects", ["", *KINDS, "mean"], rows)


def areas() -> None:
    methods = {
        "**segfcm**": lambda image: segfcm.segment(image, preset="fluorescence").labels == 2,
        "Otsu": lambda image: image > filters.threshold_otsu(image),
        "Li": lambda image: image > filters.threshold_li(image),
    }

    def cell(method: Callable[[Array], Array], radius: int, blur: int) -> str:
        image, numbers = disks.disks(radius, blur)
        ratios = 100 * disks.area_ratios(method(image), numbers)
        return "{:.0f} ({:.0f} to {:.0f})".format(*np.quantile(ratios, (0.5, 0.1, 0.9)))

    rows = (
        [f"{name}, blur {blur}", *(cell(method, radius, blur) for radius in disks.RADII)]
        for name, method in methods.items()
        for blur in disks.BLURS
    )
    table("Areas in percent of the true ones, by radius", ["", *map(str, disks.RADII)], rows)


def speed() -> None:
    y, x = np.ogrid[:1024, :1024]
    region = np.hypot(y % 7 - 3, x % 7 - 3) < 2.5
    image = np.random.default_rng(0).random(region.shape)
    times = side_by_side(
        lambda: measure.regionprops_table(measure.label(region), image, PROPERTIES),
        lambda: segfcm.objects(region, image=image),
        lambda: segfcm.objects(region, image=image, split=True, fill_holes=True, min_size="auto"),
        repeats=3,
    )
    names = "`regionprops_table`", "segfcm", "segfcm, splitting too"
    rows = ([n, f"{t:.3g}", f"{t / times[0]:.3f}"] for n, t in zip(names, times, strict=True))
    table(f"{len(segfcm.objects(region)):,} objects in 1024²", ["", "seconds", "ratio"], rows)


def commands() -> None:
    """From files to tables, in this process."""
    y, x = np.ogrid[:1024, :1024]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        iio.imwrite("spots.tif", np.uint8(np.hypot(y % 7 - 3, x % 7 - 3) < 2.5))
        iio.imwrite("parents.tif", np.uint16(1 + y // 7 * 147 + x // 7))
        flags = ["", "--within parents.tif", "--grow 2", "--within parents.tif --grow 2"]
        lines = (f"measure spots.tif --objects 1 --quiet {each}".split() for each in flags)
        times = side_by_side(*(partial(run, line) for line in lines), repeats=3)
    rows = (
        [f"`{f}`", f"{t:.3g}", f"{t / times[0]:.2f}"] for f, t in zip(flags, times, strict=True)
    )
    table("`measure` on the same objects", ["flags", "seconds", "ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    accuracy(parser.parse_args().shared / "data")
    areas()
    speed()
    commands()


if __name__ == "__main__":
    main()
