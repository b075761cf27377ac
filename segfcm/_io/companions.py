"""Files that go with an image pixel by pixel, such as its mask and its truth."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from segfcm._image.image import Array, Box, crop_layer, nonzero
from segfcm._io import orientation
from segfcm._io.choices import Reading
from segfcm._io.reading import check_memory, opened_beside
from segfcm._io.source import FileProblem, Source
from segfcm._io.tiff import geotiff
from segfcm._measure.scoring import color_classes


class Companion:
    """A file in some `role`, lined up with the image `like`. It is open until `stack` closes.

    The role `priors` is that of one file with a map for each class. If it is `numbered`, a
    palette image is read as its indices. `convert` may read it in another way.
    """

    def __init__(
        self,
        path: Path,
        role: str,
        like: Source,
        limit: int | None,
        stack: ExitStack,
        numbered: bool = False,
        reading: Reading | None = None,
        convert: Callable[[Source], Source] | None = None,
    ) -> None:
        self._path, self._role, self._like, self._limit = path, role, like, limit
        self._whole: Array | None = None
        self.warnings: list[str] = []
        with blamed_on(role, path):
            source = stack.enter_context(opened_beside(path, like, reading))
            if convert:
                source = convert(source)
            elif numbered or role in ("mask", "scribbles", "label map", "parents"):
                must_number = source.has_gray_palette if role == "parents" else role != "mask"
                source = source.with_indices(must_number)
            elif role == "image" and source.has_gray_palette:
                source = replace(source, chosen=source.chosen or (0,))
            if role in ("mask", "scribbles") and source.lossy:
                source = replace(source, decode=_without_ringing)
                self.warnings.append(
                    f"the file of its {role} is a JPEG, so the brighter half counts; save it as PNG"
                )
            if role == "priors" or (
                role == "image" and source.guess and len(source.shape) > len(like.shape)
            ):
                source = orientation.with_maps_as_channels(source, like)
            self.source = orientation.with_axes_of(source, like)
            self.warnings += [
                f"its {role}: {said}" for said in source.warnings if role == "scribbles"
            ]
            self._shift = geotiff.shift_between(self.source, like)
            if self.source.lazy and not self._has_affines and self._shift is None:
                orientation.check_extent(self.source, self.source.extent, like)
            else:
                self._whole = self._read_whole()

    @property
    def frames(self) -> int:
        return self.source.size("t")

    def read(self, box: Box | None = None) -> Array:
        """A box (t, z, y, x) of the image, or all, in the form that `as_plane` gives it."""
        with blamed_on(self._role, self._path):
            if box and self._whole is None:
                frames = box[0] if self.frames > 1 else slice(0, 1)
                return self._plane(*self.source.read((frames, *box[1:])))
            whole = self._read_whole() if self._whole is None else self._whole
        return crop_layer(whole, box) if box else whole

    @property
    def _has_affines(self) -> bool:
        return "affine" in self.source.geometry and "affine" in self._like.geometry

    def _read_whole(self) -> Array:
        source, like = self.source, self._like
        check_memory(source, self._limit)
        if self._shift is not None:
            return self._plane(*orientation.shifted(*source.read(), self._shift, like), True)
        plane = self._plane(*source.read())
        may_be_cropped = (
            self._has_affines and plane.ndim == 4 and source.extent[1:] != like.extent[1:]
        )
        if may_be_cropped and (whole := orientation.uncropped(plane, source, like)) is not None:
            plane = whole  # as 3D Slicer saves a segmentation
        elif self._has_affines:
            plane, overlays = orientation.reoriented(plane, source, like)
            if not overlays:
                self.warnings.append(
                    f"its {self._role} has another affine, and is matched voxel by voxel"
                )
        orientation.check_extent(source, plane.shape[-4:], like)
        return np.broadcast_to(plane, (*plane.shape[:-4], *like.extent))

    def _plane(self, values: Array, visible: Array | None, is_shifted: bool = False) -> Array:
        """A truth's background may be transparent, or 0 as no-data. Other no-data is not scored."""
        plane = as_plane(values, visible, self._role)
        if self._role == "truth" and visible is not None and not self.source.alphas:
            is_unknown = ~visible if is_shifted else ~visible & values.any(axis=0)
            return np.where(is_unknown, np.nan, plane)
        return plane


def _without_ringing(values: Array) -> tuple[Array, None]:
    return (values > values.max() / 2) * np.uint8(255), None


def as_plane(values: Array, visible: Array | None, role: str) -> Array:
    """From (c, t, z, y, x): a mask as booleans, priors or an image as maps, else classes."""
    if visible is not None and role == "image":
        return np.where(visible, values, np.float32(np.nan))
    if visible is not None and (role in ("parents", "scribbles") or role.startswith("prior")):
        values = np.where(visible, values, np.zeros((), values.dtype))
    if role in ("image", "parents"):
        return values
    if role.startswith("prior"):
        return values if role == "priors" else values[:1]
    if role == "scribbles":
        return np.nan_to_num(values[0])
    if role == "mask":
        inside = nonzero(values)
        return inside if visible is None else inside & visible
    classes = color_classes(np.moveaxis(values, 0, -1))
    if visible is None or role == "label map":  # in which 0 says what is hidden
        return classes
    return np.where(visible, classes, np.float64(-np.inf))


@contextmanager
def blamed_on(role: str, path: Path) -> Iterator[None]:
    """Name the file in the message of a problem with it."""
    try:
        yield
    except FileProblem as problem:
        raise FileProblem(f"the {role} {path}: {problem}") from None
