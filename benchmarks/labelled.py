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
FIRST_GROUP = {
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
SECOND_GROUP = {
    "tracking": "fluorescence",
    "particles": "fluorescence",
    "skin": "plain",
    "retina": "lines",
    "colonies": "texture",
    "outex": "texture",
    "steel": "texture",
    "carrots": "color",
    "ovary": "plain",
    "neurites": "stain",
}
KINDS = FIRST_GROUP | SECOND_GROUP
GROUPS = {"first group": FIRST_GROUP, "second group": SECOND_GROUP}
_CLASSES = dict.fromkeys(("brainweb", "ibsr", "wbc", "carrots", "neurites"), 3)
_CLASSES |= {"sandstone": 4, "steel": 4, "ovary": 4, "outex": 5}


def companion(image: Path, folder: str) -> np.ndarray:
    """The file with an image's stem in another folder of its set."""
    return iio.imread(next((image.parent.parent / folder).glob(f"{image.stem}.*")))


def read_set(folder: Path) -> list[Case]:
    cases = []
    for path in sorted((folder / "images").iterdir()):
        image, name = iio.imread(path), folder.name
        classes = int(path.stem[-1]) if name == "phantoms" else _CLASSES.get(name, 2)
        mask = image > 0 if name in ("brainweb", "ibsr") else None
        if (folder / "masks").is_dir():
            mask = companion(path, "masks") > 0
        truth = companion(path, "truth")
        scored = truth > 0 if folder.parent.name == "real" else None
        cases.append(Case(path.stem, image, truth, classes, mask, image.ndim == 3, scored))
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


def resized(case: Case, factor: float) -> Case:
    """A picture as it would be at another resolution."""
    size = [round(length * factor) for length in case.truth.shape[::-1]]
    how = Image.Resampling.BOX if factor < 1 else Image.Resampling.BICUBIC
    planes = np.moveaxis(np.atleast_3d(case.image), -1, 0).astype(np.float32)
    image = np.dstack([Image.fromarray(plane).resize(size, how) for plane in planes]).squeeze()
    if case.image.dtype.kind == "u":
        image = image.round().clip(0, np.iinfo(case.image.dtype).max).astype(case.image.dtype)
    truth, mask, scored = (
        None if a is None else np.asarray(Image.fromarray(a).resize(size, Image.Resampling.NEAREST))
        for a in (case.truth, case.mask, case.scored)
    )
    return replace(case, image=image, truth=truth, mask=mask, scored=scored)


def cropped(case: Case, box: tuple[slice, ...]) -> Case:
    parts = {name: getattr(case, name) for name in ("image", "truth", "mask", "scored")}
    return replace(case, **{name: part[box] for name, part in parts.items() if part is not None})
