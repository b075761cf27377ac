"""How much of an image could be labelled without the solver: an upper bound, from its final labels.

python benchmarks/sure_chunks.py SHARED_FOLDER

A chunk is sure if it has one label, out to the halo that the sweeps and the reach need. Borders
are moved only where there are some, in any case.
"""

import argparse
from pathlib import Path

import numpy as np
from labelled import KINDS, read_set
from scipy import ndimage
from speed import large_images
from tables import table

from segfcm._api import as_image
from segfcm._fcm.labelling import penalty_halo
from segfcm._pipeline import segment
from segfcm._settings import Settings

SIDES = (16, 32, 64)


def sure_shares(pixels: np.ndarray, classes: int, channel_axis: int | None) -> list[float]:
    """The halo, and the percent of the chunks of each side that could be passed over."""
    image = as_image(pixels, None, channel_axis, None)[0]
    model, result = segment(image, Settings(classes=classes))
    labels = result.labels[0, 0]
    halo = max(penalty_halo(model.objective, image))
    is_border = ndimage.maximum_filter(labels, 2) != ndimage.minimum_filter(labels, 2)
    is_needed = ndimage.maximum_filter(is_border, 2 * halo + 1)
    found = [float(halo)]
    for side in SIDES:
        height, width = (size // side for size in labels.shape)
        chunks = is_needed[: height * side, : width * side].reshape(height, side, width, side)
        found.append(100 - 100 * chunks.any(axis=(1, 3)).mean())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    data = parser.parse_args().shared / "data"
    rows = {}
    for kind in KINDS:
        cases = read_set(data / "real" / kind)[:3]
        each = [sure_shares(c.image, c.classes, c.keywords.get("channel_axis")) for c in cases]
        rows[kind] = np.mean(each, axis=0)
    rows["median of the kinds"] = np.median([*rows.values()], axis=0)
    for name, (image, classes, mask, is_color) in large_images(data).items():
        if mask is None:
            rows[name] = sure_shares(image, classes, -1 if is_color else None)
    lines = ([name, *(f"{x:.0f}" for x in row)] for name, row in rows.items())
    table("Sure chunks in percent, by their side", ["", "halo", *map(str, SIDES)], lines)


if __name__ == "__main__":
    main()
