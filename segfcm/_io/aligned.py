"""Files that go with an image pixel by pixel: masks, truths, and the label maps of any program."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from segfcm._image.image import Array, Box, crop_layer, nonzero
from segfcm._image.tiles import boxes
from segfcm._io import orientation, reading
from segfcm._io.formats.tiff_metadata import shift_between
from segfcm._io.options import ReadOptions
from segfcm._io.reading import check_memory, opened_beside
from segfcm._io.source import FileProblem, Source
from segfcm._measure.scoring import color_classes
from segfcm._text import position_of

_BOX_SIDES = {2: (1, 1, 2048, 2048), 3: (1, 128, 128, 256)}  # by the number of axes
_MOST_WHOLE = 1 << 22  # pixels; more are read box by box, where the file allows that
_MASKED_BINARY = (
    "it is a 1-bit map, which shows what was masked as its second class; only the classes' sizes "
    "can be measured, so segment it again without --labels-as binary"
)


class AlignedFile:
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
        reading: ReadOptions | None = None,
        convert: Callable[[Source], Source] | None = None,
    ) -> None:
        self._path = path
        self._role = role
        self._like = like
        self._limit = limit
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
            self._shift = shift_between(self.source, like)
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

    @cached_property
    def _has_several_classes(self) -> bool:
        """Beside its no-data. With only one, a no-data of 0 is the background of that class."""
        found: set[float] = set()
        for box in boxes(self.source.extent, _BOX_SIDES[self.source.ndim]):
            values, visible = self.source.read(box)
            classes = color_classes(np.moveaxis(values, 0, -1))
            found.update(np.unique(classes if visible is None else classes[visible]).tolist())
            if len(found) > 1:
                return True
        return False

    def _read_whole(self) -> Array:
        source = self.source
        like = self._like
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
        """No-data is not scored, unless it is a truth's background. That may be transparent too."""
        plane = as_plane(values, visible, self._role)
        if self._role == "truth" and visible is not None and not self.source.alphas:
            is_unknown = ~visible
            if not (is_shifted or self._has_several_classes):
                is_unknown &= values.any(axis=0)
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


class LabelMap:
    """`stored` is the result in segfcm's own stamp, which says what grays or 1 bit stand for."""

    def __init__(self, source: Source, limit: int | None) -> None:
        if source.lossy:
            raise FileProblem("it is a JPEG, whose values are no labels; give the PNG or TIFF")
        self.stored = source.stamp
        self._limit = limit
        self.source = source.with_indices(must_number=source.has_gray_palette)
        count = len(self.stored.get("counts", ()))
        self.classes: list[int] = self.stored.get("label_values") or [*range(1, count + 1)]
        self.names = dict(zip(self.classes, self.stored.get("names") or (), strict=False))
        self.warnings: list[str] = [*map(str, self.stored.get("warnings") or ())]

    def boxes(self) -> list[Box | None]:
        source = self.source
        if source.lazy and math.prod(source.extent) > _MOST_WHOLE and find_spec("zarr"):
            return list(boxes(source.extent, _BOX_SIDES[source.ndim]))
        reading.check_memory(source, self._limit)
        return [None]

    def read(self, box: Box | None = None) -> Array:
        labels = self._labels(*self.source.read(box))
        if self._left_out_as_second and (bounds := self.stored.get("box")):
            inside = np.zeros(self.source.extent, bool)
            inside[*(slice(*ends) for ends in bounds)] = True
            return labels * (inside[box] if box else inside)
        return labels

    @property
    def _left_out_as_second(self) -> int:
        """How many pixels of a 1-bit map were left out."""
        if not self._labels_by_value or 0 in self._labels_by_value.values():
            return 0
        return math.prod(self.source.extent) - sum(self.stored["counts"])

    def masked_as_second(self, is_only_counted: bool) -> int:
        """How many pixels a 1-bit map's mask left out, whose places are lost."""
        if not self._left_out_as_second:
            return 0
        count = int(np.count_nonzero(self.read())) - sum(self.stored["counts"])
        if count and not is_only_counted:
            raise FileProblem(_MASKED_BINARY)
        return count

    def _labels(self, values: Array, visible: Array | None) -> Array:
        found = whole_numbers(values, visible)
        if not (table := self._labels_by_value):
            return found
        labels = np.array([*table.values()], np.min_scalar_type(max(table.values())))
        return np.asarray(labels[np.searchsorted([*table], found)])

    @cached_property
    def counts(self) -> dict[int, int]:
        """The pixels with each value as it is stored, in rising order."""
        found = Counter[int]()
        for box in self.boxes():
            values, counts = np.unique(whole_numbers(*self.source.read(box)), return_counts=True)
            found.update(dict(zip(values.tolist(), counts.tolist(), strict=True)))
        return dict(sorted(found.items()))

    @cached_property
    def _labels_by_value(self) -> dict[int, int]:
        """Empty unless the values are other than the labels, and have the stamp's counts."""
        if not self.classes or (
            len(self.boxes()) > 1 and "tiff_flavor" not in self.source.geometry
        ):
            return {}  # a large store is not read twice: it always holds the labels
        left_out = math.prod(self.source.extent) - sum(self.stored["counts"])
        stamped = {0: left_out} | dict(zip(self.classes, self.stored["counts"], strict=True))
        stamped = {label: count for label, count in stamped.items() if count}
        if [*self.counts.values()] == [*stamped.values()]:
            return (
                {} if [*self.counts] == [*stamped] else dict(zip(self.counts, stamped, strict=True))
            )
        if (
            len(self.classes) == len(self.counts) == 2
            and self.counts.get(0) == self.stored["counts"][0]
        ):
            return dict(zip(self.counts, self.classes, strict=True))
        return {}

    def take_names(self, names: Sequence[str], of_all_maps: Collection[int] = ()) -> None:
        """They go to the labels in order, and to 0 as well if there is a name for it.

        `of_all_maps` are the values of a whole run, some of which this one may lack.
        """
        candidates = [self.classes] if self.classes else [sorted(of_all_maps), [*self.counts]]
        for values in candidates:
            for labels in ([value for value in values if value], values):
                if len(labels) == len(names):
                    self.names = dict(zip(labels, names, strict=True))
                    return
        labels = [value for value in candidates[-1] if value]
        if set(labels) <= set(range(1, len(names) + 1)):
            labels = [*range(1, len(names) + 1)]
        else:
            self.warnings.append(
                f"it has {len(labels)} labels for {len(names)} --names; check them"
            )
        self.names = dict(zip(labels, names, strict=False))

    def label_of(self, word: str, flag: str) -> int:
        if (at := position_of(word, [*self.names.values()])) is not None:
            return [*self.names][at]
        if not word.isdecimal():
            known = f", or one of {', '.join(self.names.values())}" if self.names else ""
            raise FileProblem(f"it has no class called {word}; give {flag} a label{known}")
        return int(word)

    def as_mask(self, words: Sequence[str]) -> Source:
        """A source that is not 0 at the classes of `--mask-label`."""
        wanted = [self.label_of(word, "--mask-label") for word in words]
        source = self.source

        def decode(stored: Array) -> tuple[Array, None]:
            return np.isin(self._labels(*source.decode(stored)), wanted)[None], None

        return replace(source, decode=decode, palette=None)


def whole_numbers(values: Array, visible: Array | None) -> Array:
    """What is transparent or no number is 0; a color is its hexadecimal code."""
    if len(values) == 3 and np.all(values == values[:1]):
        values = values[:1]
    labels = as_plane(values, None, "labels")
    if labels.dtype.kind == "f":
        labels = np.nan_to_num(labels, posinf=0, neginf=0)
        if np.any(labels % 1):
            raise FileProblem(
                "its values are not whole numbers; give a label map, as segment writes"
            )
    kind = {"f": np.int64, "b": np.uint8}.get(labels.dtype.kind, labels.dtype)
    labels = labels.astype(kind, copy=False)
    return labels if visible is None else labels * visible
