"""The labelled sets in the data folder, as cases."""

from dataclasses import replace
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
from generated import Case, generated, spoiled_volume
from PIL import Image

Sets = dict[str, list[Case]]
# The kinds of real image, each with the preset that a user would name.
KINDS = {
    "u2os": "fluorescence",
    "nih3t3": "fluorescence",
    "tissue": "stain",
    "manuscripts": "page",
    "plants": "color",
    "clouds": "color",
    "cracks": "lines",
    "alloy": "plain",
    "myelin": "plain",
    "sandstone": "plain",
}
_CLASSES = {"brainweb": 3, "ibsr": 3, "wbc": 3, "sandstone": 4}


def beside(image: Path, folder: str) -> np.ndarray:
    """The file with an image's stem in another folder of its set."""
    return iio.imread(next((image.parent.parent / folder).glob(f"{image.stem}.*")))


def read_set(folder: Path) -> list[Case]:
    cases = []
    for path in sorted((folder / "images").iterdir()):
        image, name = iio.imread(path), folder.name
        classes = int(path.stem[-1]) if name == "phantoms" else _CLASSES.get(name, 2)
        mask = image > 0 if name in ("brainweb", "ibsr") else None
        cases.append(Case(path.stem, image, beside(path, "truth"), classes, mask, image.ndim == 3))
    return cases


def real_kinds(data: Path) -> Sets:
    return {name: read_set(data / "real" / name) for name in KINDS}


def other_sets(data: Path) -> Sets:
    names = ("phantoms", "brainweb", "ibsr", "wbc", "pages", "nuclei", "photos")
    sets = {name: read_set(data / name) for name in names}
    volume, truth = (
        np.asarray(nibabel.load(data / f"mni152/{n}.nii.gz").dataobj) for n in ("t1", "truth")
    )
    sets["mni152"] = [Case("mni152", volume, truth, 3, volume > 0)]
    sets["mni152, spoiled"] = [Case("spoiled", spoiled_volume(volume, truth), truth, 3, volume > 0)]
    return sets | {"generated": list(generated(seed=1))}


def is_held_out(index: int) -> bool:
    """Every third image of a real kind, by name, took no part in fitting the chooser's weights."""
    return index % 3 == 2


def resized(case: Case, factor: float) -> Case:
    """A picture as it would be at another resolution."""
    size = [round(length * factor) for length in case.truth.shape[::-1]]
    how = Image.Resampling.BOX if factor < 1 else Image.Resampling.BICUBIC
    planes = np.moveaxis(np.atleast_3d(case.image), -1, 0).astype(np.float32)
    image = np.dstack([Image.fromarray(plane).resize(size, how) for plane in planes]).squeeze()
    if case.image.dtype.kind == "u":
        image = image.round().clip(0, np.iinfo(case.image.dtype).max).astype(case.image.dtype)
    truth = Image.fromarray(case.truth).resize(size, Image.Resampling.NEAREST)
    return replace(case, image=image, truth=np.asarray(truth))
