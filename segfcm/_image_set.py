"""The images of a fit, seen as one sample of pixels or as a few whole representatives."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import median_low

from segfcm._diagnostics.units import ValueRange, value_range
from segfcm._image.image import Image
from segfcm._image.mosaic import mosaic, pool_blocks
from segfcm._image.working import with_channels
from segfcm._prepared import Intake, Prepared
from segfcm._steps.step import Step
from segfcm._threads import Progress

_REPRESENTATIVES = 7  # an odd number, and enough that two unusual images do not decide


class ImageSet:
    """`images` may read each one when it is asked for, and has None for one that failed.

    A stage can `keep` its working copy for the next, so that no image is filtered twice.
    """

    def __init__(self, images: Sequence[Image | None], progress: Progress = None) -> None:
        self._images, self._progress = images, progress
        self._kept: Prepared | None = None
        self.value_ranges: dict[int, ValueRange] = {}

    @property
    def is_single(self) -> bool:
        return len(self._images) == 1

    def __iter__(self) -> Iterator[Image]:
        return filter(None, map(self._read, range(len(self._images))))

    def _read(self, index: int) -> Image | None:
        image = self._images[index]
        if image and not self.is_single and index not in self.value_ranges:
            self.value_ranges[index] = value_range(image)
            if self._progress:
                self._progress(index + 1, len(self._images))
        return image

    @cached_property
    def has_scribbles(self) -> bool:
        """Either all the images have them, or none has."""
        return next(("scribbles" in image.layers for image in self), False)

    @cached_property
    def sample(self) -> Image:
        """The one image as it was read, or a mosaic of blocks from all."""
        only = self._read(0) if self.is_single else None
        return only or self._pooled(self)

    def keep(self, prepared: Prepared) -> None:
        self._kept = prepared

    def take(self) -> Prepared | None:
        """What was kept, once: the next stage may overwrite its pixels."""
        kept, self._kept = self._kept, None
        return kept

    def representatives(self, intake: Intake, like: Prepared) -> Iterator[Prepared]:
        """A few whole images, evenly spread, after the steps that the sample `like` has had."""
        if self.is_single:
            yield like
            return
        count = len(self._images)
        stride = -(-count // _REPRESENTATIVES)
        for first in range(0, count, stride):
            candidates = map(self._read, range(first, min(first + stride, count)))
            if image := next(filter(None, candidates), None):
                yield self._prepared(image, intake, like.steps, like.classes)

    def sample_after(self, intake: Intake, steps: tuple[Step, ...], classes: int) -> Prepared:
        """A mosaic of blocks that are cut only after each whole image has had the steps."""

        def with_original(image: Image) -> Image:
            done = self._prepared(image, intake, steps, classes)
            separate_units.add(done.image.separate_units)
            return done.image.with_layer("original", done.original).in_input_units()

        separate_units: set[bool] = set()
        blocks = self._pooled(map(with_original, self))
        sample = Intake(separate_units=any(separate_units)).apply(blocks, classes)
        layers = dict(sample.image.layers)
        original = layers.pop("original")
        image = replace(sample.image, layers=layers)
        return replace(sample, image=image, original=original, steps=steps)

    def _prepared(
        self, image: Image, intake: Intake, steps: tuple[Step, ...], classes: int
    ) -> Prepared:
        return intake.apply(with_channels(image, self.sample.channels), classes).then(steps)

    def _pooled(self, images: Iterable[Image]) -> Image:
        """Gray images may stand among color ones."""
        blocks = [block for image in images for block in pool_blocks(image, len(self._images))]
        if not blocks:
            raise ValueError("no input could be read, so there is no model; check the inputs")
        channels = {block.channels for block in blocks}
        if len({block.rank for block in blocks}) > 1 or (len(channels) > 1 and channels != {1, 3}):
            raise ValueError(
                "the images differ in channels or dimensions; fit a model for each kind"
            )
        return mosaic([with_channels(block, max(channels)) for block in blocks])


class WithoutEmpty(Sequence[Image | None]):
    """The images, with None for those that hold only noise and haze."""

    def __init__(self, images: Sequence[Image | None], is_empty: Callable[[Image], bool]) -> None:
        self._images, self._is_empty, self._known = images, is_empty, dict[int, bool]()

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> Image | None:  # type: ignore[override]
        image = None if self._known.get(index) else self._images[index]
        if image and index not in self._known:
            self._known[index] = self._is_empty(image)
        return None if self._known.get(index) else image


def consensus(chains: Sequence[tuple[Step, ...]]) -> tuple[Step, ...]:
    """The corrections that at least half of several images have.

    Each has the largest degree or window, which serves them all, and their median level.
    """
    kinds = Counter(tuple(map(type, chain)) for chain in chains if chain)
    for commonest, count in kinds.most_common(1):
        if 2 * count >= len(chains):
            alike = [chain for chain in chains if tuple(map(type, chain)) == commonest]
            return tuple(map(_merged, zip(*alike, strict=True)))
    return ()


def _merged(steps: Sequence[Step]) -> Step:
    numbers = {}
    for name, first in steps[0].numbers.items():
        values = [step.numbers[name] for step in steps]
        numbers[name] = max(values) if isinstance(first, int) else median_low(values)
    return replace(steps[0].for_other_images(), **numbers)
