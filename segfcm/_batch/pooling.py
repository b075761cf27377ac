"""One model with fixed centers for several images, from blocks of them all."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from statistics import median_low

from segfcm._auto.centers import fit_start
from segfcm._auto.filters import as_seen
from segfcm._auto.objective import takes_preset
from segfcm._auto.plan import correct, corrections_of, filter_for_preset, prepare, transform
from segfcm._auto.settling import settle
from segfcm._auto.warnings import ValueRange, mixed_units_warnings, value_range
from segfcm._chain import Preprocessing, WorkingImage
from segfcm._image.blocks import mosaic, pool_blocks
from segfcm._image.image import Image
from segfcm._image.thumbnail import Scales, has_structure
from segfcm._image.working import with_channels
from segfcm._model import FittedModel
from segfcm._pipeline import solve
from segfcm._settings import Settings
from segfcm._steps.step import Step
from segfcm._threads import Progress

_REPRESENTATIVES = 7  # an odd number, and enough that two unusual images do not decide


class ImagePool:
    """`images` may read each one when it is asked for, and has None for one that failed."""

    def __init__(
        self, images: Sequence[Image | None], progress: Progress, is_empty: Callable[[Image], bool]
    ) -> None:
        self._images = images
        self._progress = progress
        self._is_empty = is_empty
        self._are_empty: dict[int, bool] = {}
        self.value_ranges: dict[int, ValueRange] = {}

    def __iter__(self) -> Iterator[Image]:
        return filter(None, map(self._read, range(len(self._images))))

    def _read(self, index: int) -> Image | None:
        """None for one that holds only noise and haze."""
        image = None if self._are_empty.get(index) else self._images[index]
        if image and index not in self._are_empty:
            self._are_empty[index] = self._is_empty(image)
            if not self._are_empty[index]:
                self.value_ranges[index] = value_range(image)
            if self._progress:
                self._progress(index + 1, len(self._images))
        return None if self._are_empty.get(index) else image

    @cached_property
    def sample(self) -> Image:
        """A mosaic of blocks from all, as they were read."""
        return self._pooled(self)

    def representatives(
        self, preprocessing: Preprocessing, like: WorkingImage
    ) -> Iterator[WorkingImage]:
        """A few whole images, evenly spread, after the steps that the sample `like` has had."""
        count = len(self._images)
        stride = -(-count // _REPRESENTATIVES)
        for first in range(0, count, stride):
            candidates = map(self._read, range(first, min(first + stride, count)))
            if image := next(filter(None, candidates), None):
                yield self._prepared(image, preprocessing, like.steps, like.classes)

    def sample_after(
        self, preprocessing: Preprocessing, steps: tuple[Step, ...], classes: int
    ) -> WorkingImage:
        """A mosaic of blocks that are cut only after each whole image has had the steps."""

        def with_original(image: Image) -> Image:
            done = self._prepared(image, preprocessing, steps, classes)
            separate_units.add(done.image.separate_units)
            return done.image.with_layer("original", done.original).in_input_units()

        separate_units: set[bool] = set()
        blocks = self._pooled(map(with_original, self))
        sample = Preprocessing(separate_units=any(separate_units)).apply(blocks, classes)
        layers = dict(sample.image.layers)
        original = layers.pop("original")
        image = replace(sample.image, layers=layers)
        return replace(sample, image=image, original=original, steps=steps)

    def _prepared(
        self, image: Image, preprocessing: Preprocessing, steps: tuple[Step, ...], classes: int
    ) -> WorkingImage:
        return preprocessing.apply(with_channels(image, self.sample.channels), classes).then(steps)

    def _pooled(self, images: Iterable[Image]) -> Image:
        """Gray images may stand among color ones."""
        blocks = [block for image in images for block in pool_blocks(image, len(self._images))]
        if not blocks:
            raise ValueError("no input could be read, so there is no model; check the inputs")
        channels = {block.channels for block in blocks}
        if len({block.ndim for block in blocks}) > 1 or (len(channels) > 1 and channels != {1, 3}):
            raise ValueError(
                "the images differ in channels or dimensions; fit a model for each kind"
            )
        return mosaic([with_channels(block, max(channels)) for block in blocks])


def fit_pooled(
    images: Sequence[Image | None],
    settings: Settings,
    progress: Progress,
    scales: Scales | None = None,
) -> FittedModel:
    """Filters are chosen on the mosaic; the preset and the corrections on a few whole images."""

    def is_empty(image: Image) -> bool:
        """Only where a preset is to be fitted, whose windows an empty image would mislead."""
        if "priors" in image.layers or not takes_preset(settings, image.ndim):
            return False
        return image.has_pixels and not has_structure(as_seen(image, bool(settings.gray)))

    pool = ImagePool(images, progress, is_empty)
    if not any(pool):
        pool = ImagePool(images, progress, lambda _: False)
    plan, working = prepare(pool.sample, settings)
    wholes = partial(pool.representatives, plan.preprocessing)
    plan, working = filter_for_preset(plan, working, scales, wholes)
    working = transform(plan, working)
    chains = []
    reasons = {}
    for each in wholes(working) if corrections_of(plan) else ():
        corrected = correct(plan, each)
        chains.append(corrected.steps[len(each.steps) :])
        reasons[tuple(map(type, chains[-1]))] = corrected.messages.reasons
    agreed = consensus(chains)
    working = working.with_reason(*reasons.get(tuple(map(type, agreed)), ()))
    working = working.with_warning(*mixed_units_warnings(list(pool.value_ranges.values())))
    if agreed or not all(step.keeps_units for step in working.steps):
        again = pool.sample_after(plan.preprocessing, (*working.steps, *agreed), working.classes)
        working = replace(
            working, image=again.image, crop=again.crop, original=again.original, steps=again.steps
        )
    start, working = fit_start(plan, working)
    solved = start
    if start.classifier.fixed and settings.model == "auto":  # the labels only describe the classes
        solved = replace(start, objective=replace(start.objective.unpenalized(), reach=0))
    return settle(plan, start, working, solve(solved, working))[0]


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
