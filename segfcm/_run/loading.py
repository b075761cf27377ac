"""A job's image and companions, lined up, and read whole or box by box."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np

from segfcm._auto.mask import AutomaticMask, find_automatic_mask, masked
from segfcm._auto.sample import LARGE_PICTURE, sample_of
from segfcm._fcm.labelling import penalty_halo
from segfcm._fcm.objective import Objective
from segfcm._image.image import Array, Box, Image, Placement
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import overview_strides
from segfcm._image.tiles import boxes, pixels_in_wide_tiles
from segfcm._image.working import is_gray_as_rgb, to_gray
from segfcm._io import reading
from segfcm._io.aligned import AlignedFile, LabelMap, blamed_on
from segfcm._io.reading import (
    needed_for_features,
    needed_for_nearness,
    needed_for_networks,
    needed_for_pixels,
    needed_for_priors,
    with_picked_channels,
)
from segfcm._io.source import FileProblem, Source
from segfcm._io.stacks import Stack
from segfcm._run.jobs import Job, Request
from segfcm._threads import thread_count

if TYPE_CHECKING:
    from segfcm._io.scribbles import MarkedSlices, Scribbles


_OVERVIEW_SIDES = {2: 4096, 3: 256}
_MOSTLY = 0.5
_PAINTED = (
    "its scribbles are painted in colors, which do not say what label to correct to; "
    "draw with the labels' numbers, as segfcm paint does"
)
_MASKS_NOTHING = (
    "its mask has no class that is 0, so all count as inside; pick some with --mask-label"
)
_TILED_BYTES = 4  # for each pixel of a picture that goes tile by tile: its masks and its labels
_KEPT_BY_MALLOC = 1 << 25  # bytes that were freed
_STEP_BYTES, _REACH_BYTES, _REACH_BYTES_FOR_CLASS = 16, 28, 8  # for each pixel of a tile


@contextmanager
def opened_input(job: Job, request: Request) -> Iterator[Source]:
    """The input's header. A model's channels are picked, unless the file has only that many."""
    with reading.opened(job.input, request.reading) as source:
        words = request.model.picked_channels if request.model else ()
        if words and not request.reading.channels:
            is_picked_already = source.size("c") == len(words) == 1 and not source.palette
            source = source if is_picked_already else with_picked_channels(source, words)
        yield source.as_scan() if request.is_of_scans else source


def memory_needed(job: Job, request: Request, source: Source, extent: Sequence[int] = ()) -> int:
    """The peak bytes for labelling the input, or a block of it with this `extent`."""
    extent = extent or source.extent
    channels = source.size("c")
    itemsize = source.dtype.itemsize
    pixels = math.prod(extent)
    maps = 0
    need = min(4 * pixels, _KEPT_BY_MALLOC)
    for role, path in job.companions.items():
        if role.startswith("prior"):
            with blamed_on(role, path), reading.opened_beside(path, source) as prior:
                count = max(math.prod(prior.shape) // math.prod(source.extent), 1)
            maps += count
            need += needed_for_priors(pixels, count, prior.dtype.itemsize)
    # There are never more classes than pixels, or than values that a pixel can have.
    classes = min(maps or request.expected_classes, pixels, 256 ** min(channels * itemsize, 3))
    if request.has_wide_tiles or "scribbles" in job.companions:
        need += needed_for_features(extent, thread_count())
    if "scribbles" in job.companions:
        need += needed_for_nearness(pixels, classes)
    if request.uses_networks:
        need += needed_for_networks(thread_count())
    need += _needed_for_halos(
        request,
        Image(np.broadcast_to(0, (1, *extent)), spacing=source.steps, ndim=source.ndim),
        channels,
        classes,
    )
    return need + needed_for_pixels(pixels, channels, itemsize, classes)


def _checked_room(job: Job, request: Request, source: Source) -> float:
    """Raise unless the input fits by its cheapest route. It gives the most pixels for one piece.

    A large picture goes tile by tile if its model allows that, which only the fit can tell.
    """
    limit = request.max_memory or reading.machine_memory()
    pixels = math.prod(source.extent)
    need = memory_needed(job, request, source)
    is_plain = set(job.companions) <= {"mask"} and not request.side_outputs
    is_large_picture = source.extent[:2] == (1, 1) and pixels > LARGE_PICTURE
    if need <= limit or not (is_plain and is_large_picture and request.labels_as == "ids"):
        reading.check_memory(source, request.max_memory, need)
        return math.inf
    held = pixels * (2 * source.size("c") * source.dtype.itemsize + _TILED_BYTES)
    side = math.isqrt(LARGE_PICTURE)
    of_sample = memory_needed(job, request, source, (1, 1, side, side))
    reading.check_memory(source, request.max_memory, held + of_sample)
    return LARGE_PICTURE * (limit - held) / of_sample


def _needed_for_halos(request: Request, image: Image, channels: int, classes: int) -> int:
    """For the tiles of the stage that needs most, among those that are given."""
    settings = request.model.as_settings() if request.model else request.settings
    steps = [*settings.steps, *(settings.borders if isinstance(settings.borders, tuple) else ())]
    stages = [(step.halo(image), _STEP_BYTES * channels) for step in steps if step.knows_halo]
    if isinstance(settings.reach, int):
        halo = penalty_halo(Objective(reach=settings.reach), image)
        stages.append((halo, _REACH_BYTES + _REACH_BYTES_FOR_CLASS * classes))
    each = (pixels_in_wide_tiles(image.shape, halo, thread_count()) * size for halo, size in stages)
    return max(each, default=0)


class OpenInput:
    """The files of a job. They stay open until its context ends."""

    def __init__(self, job: Job, request: Request) -> None:
        self._job = job
        self._request = request
        self._companions = dict[str, AlignedFile]()
        self._found_in_pixels: dict[str, str] = {}
        self._most_pixels = math.inf
        with ExitStack() as self._stack:
            self.source = self._stack.enter_context(opened_input(job, request))
            self._crop = crop_box(request.crop, self.source)
            if not job.blockwise:
                self._most_pixels = _checked_room(job, request, self.source)
            elif not self.source.lazy:
                reading.check_memory(self.source, request.max_memory)
            paths = dict(job.companions)
            self.scribbles = self._open_marks(paths.pop("scribbles", None))
            if request.scribbles_correct and self.scribbles and self.scribbles.paintings:
                raise FileProblem(_PAINTED)
            self._companions = {role: self.open(path, role) for role, path in paths.items()}
            self._stack = self._stack.pop_all()

    def _open_marks(self, path: Path | None) -> "Scribbles | MarkedSlices | None":
        if not path:
            return None
        from segfcm._io.scribbles import MarkedSlices, Scribbles

        def open_one(path: Path, like: Source) -> Scribbles:
            request = self._request
            names = (request.model.classes if request.model else request.settings).names or ()
            return Scribbles(path, like, request.paints, names, request.max_memory, self._stack)

        if self._job.marked_parts and isinstance(self.source, Stack):
            return MarkedSlices(self._job.marked_parts, self.source, open_one)
        return open_one(path, self.source)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def open(self, path: Path, role: str) -> AlignedFile:
        """A further file that goes with this image."""
        limit = self._request.max_memory
        numbered = role == "truth" and self._request.as_numbered
        words = self._request.mask_labels if role == "mask" else ()
        convert = (lambda source: LabelMap(source, limit).as_mask(words)) if words else None
        return AlignedFile(path, role, self.source, limit, self._stack, numbered, convert=convert)

    @property
    def warnings(self) -> list[str]:
        source = self.source
        guess = f"its axes {source.shape} are read as {source.axes}: {source.guess}"
        return [
            *source.warnings,
            *self._found_in_pixels.values(),
            *([f"{guess}; --axes settles it"] if source.guess else ()),
            *(warning for other in self._companions.values() for warning in other.warnings),
            *(self.scribbles.warnings if self.scribbles else ()),
        ]

    def companion(self, role: str, box: Box | None = None) -> Array | None:
        """The `mask` or `truth`, if there is one."""
        return self._companions[role].read(box) if role in self._companions else None

    def part(self, box: Box) -> Image:
        """A box of one frame, which knows its place in the image."""
        return self._read(box)

    def is_wanted(self, box: Box) -> bool:
        """Whether a box has any pixel inside the crop."""
        along = zip(box, self._crop or box, strict=True)
        return all(max(a.start, b.start) < min(a.stop, b.stop) for a, b in along)

    def image(self) -> Image:
        """All the pixels; or, for a job that works block by block, a sample of them.

        Gray that is stored as RGB has one channel, unless the centers have three.
        """
        image = self._sample() if self._job.blockwise else self._read(None)
        image = replace(
            image, name=os.path.abspath(self._job.input.path), most_pixels=self._most_pixels
        )
        return to_gray(image) if is_gray_as_rgb(image) and not self._request.wants_color else image

    def _read(self, box: Box | None) -> Image:
        mask = self.companion("mask", box)
        if box is None and mask is not None and not mask.any():
            path = self._job.companions["mask"]
            way = (
                "check --mask-label"
                if self._request.mask_labels
                else "give one that is not zero everywhere"
            )
            raise FileProblem(f"the mask {path} is empty; {way}")
        if mask is not None and not self._request.mask_labels and self._is_label_map(mask, box):
            self._found_in_pixels["mask"] = _MASKS_NOTHING
        values, visible = self.source.read(box)
        image = Image(values, {}, self.source.steps, self.source.ndim)
        if box is None and visible is not None and self.source.alphas and visible.mean() < _MOSTLY:
            self._found_in_pixels["alpha"] = (
                f"its alpha channel hides {1 - visible.mean():.0%} of its pixels; if that channel "
                f"is data, use --channels 1-{self.source.size('c')}"
            )
        inside = None
        if self._crop:
            starts = [part.start for part in box] if box else [0] * 4
            along = zip(self._crop, starts, strict=True)
            inside = np.zeros(image.shape, bool)
            inside[*(slice(max(c.start - at, 0), max(c.stop - at, 0)) for c, at in along)] = True
        if self.scribbles:
            image = with_marks(image, self.scribbles.read(box), self._request, is_whole=not box)
        if maps := [c.read(box) for role, c in self._companions.items() if "prior" in role]:
            image = image.with_layer("priors", np.concatenate(maps))
        if box:
            corner = np.array([[part.start for part in box[1:]]])
            image = replace(image, placement=Placement(corner, self.source.extent[1:]))
        of_whole = (lambda: self.automatic_mask) if box else None
        return masked(
            image,
            (mask, visible, inside),
            self._request.named_mask,
            self._request.folder_mask,
            of_whole,
        )

    def _is_label_map(self, mask: Array, box: Box | None) -> bool:
        """Whether the mask's file has several classes, all of which are inside."""
        source = self._companions["mask"].source
        counts = source.stamp.get("counts", ())
        if box:
            return len(counts) > 1 and self._job.companions["mask"].is_dir()
        is_all_inside = len(counts) > 1 and np.count_nonzero(mask) == sum(counts)
        return is_all_inside or bool(mask.all() and len(np.unique(source.read()[0])) > 1)

    @cached_property
    def automatic_mask(self) -> AutomaticMask | None:
        """Found in an overview of the first frame, which is gathered box by box."""
        extent = self.source.extent[1:]
        strides = overview_strides(self.source.extent[1:])
        lengths = [-(-size // stride) for size, stride in zip(extent, strides, strict=True)]
        sides = [max(1, _OVERVIEW_SIDES[self.source.ndim] // stride) for stride in strides]
        values = None
        for small in boxes(lengths, sides):
            box = [
                slice(p.start * s, p.stop * s - s + 1) for p, s in zip(small, strides, strict=True)
            ]
            part = self.source.read((slice(0, 1), *box))[0]
            values = np.empty((len(part), *lengths), part.dtype) if values is None else values
            values[:, *small] = part[:, 0, :: strides[0], :: strides[1], :: strides[2]]
        return (
            None
            if values is None
            else find_automatic_mask(values, strides, self._request.folder_mask)
        )

    def _sample(self) -> Image:
        """The pixels on which the model is fitted. Scribbles that teach add their own blocks."""
        request = self._request
        source = self.source
        region = self._crop or tuple(slice(0, size) for size in source.extent)
        limit = request.max_memory or reading.machine_memory()
        for_all = memory_needed(self._job, request, source) / math.prod(source.extent)
        reader = Reader(self.part, region, source.ndim, most_pixels=limit / for_all)
        if (marks := self.scribbles) and not request.scribbles_correct:
            from segfcm._scribbles.examples import marked_sample

            return marked_sample(reader, lambda box: np.maximum(marks.read(box), 0))
        return sample_of(reader, request.shared.settings_for(request.settings))


def with_marks(image: Image, marks: Array, request: Request, is_whole: bool = True) -> Image:
    """Marks correct a result, or teach a model. Exact ones, which are negative, never teach."""
    if request.scribbles_correct:
        return image.with_layer("corrections", marks)
    if marks.min() < 0:
        image = image.with_layer("corrections", np.minimum(marks, 0))
        marks = marks.clip(0).astype(np.uint16)
    is_unmarked = is_whole and request.model and not marks.any()
    return image if is_unmarked else image.with_layer("scribbles", marks)


def crop_box(ranges: tuple[slice, ...], source: Source) -> Box | None:
    if not ranges:
        return None
    sizes = " x ".join(map(str, source.extent[-len(ranges) :]))
    if len(ranges) > source.ndim:
        raise FileProblem("it is no volume; give --crop two ranges, for y and x")
    along = zip((slice(None),) * (4 - len(ranges)) + ranges, source.extent, strict=True)
    box = tuple(slice(*part.indices(size)[:2]) for part, size in along)
    if any(part.start >= part.stop for part in box):
        raise FileProblem(f"--crop leaves none of its {sizes} pixels; give ranges inside them")
    return box
