"""What a batch shares, from a bounded sample of its images."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from segfcm._choose.defaults import takes_preset
from segfcm._choose.filters import as_seen
from segfcm._choose.plan import choose_classes, denoised
from segfcm._choose.presets import choose_preset, specimen_of
from segfcm._diagnostics.appearance import ALIKE, Appearance, appearance, distance
from segfcm._diagnostics.classes import MOST_CLASSES
from segfcm._diagnostics.emptiness import has_structure
from segfcm._diagnostics.profile import Described, Profile
from segfcm._diagnostics.scales import Scales, measure_scales
from segfcm._image.image import Image
from segfcm._image.mosaic import survey
from segfcm._image.sampling import sample_pixels
from segfcm._image_set import ImageSet
from segfcm._model import FittedModel, Shared
from segfcm._pipeline import segment_alone
from segfcm._prepared import Notes
from segfcm._result import ranks_of
from segfcm._settings import Settings
from segfcm._text import Message
from segfcm._threads import Progress, parallel_map

_SAMPLED, _MOST_READ = 9, 400  # images with something in them; and in all, to find those
_PIXELS, _SIDES = 1 << 20, {2: 512, 3: 64}  # of each that are kept
_FEWEST_PIXELS = 1024
_PER_MISFIT = 20  # points of reliability
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class _Member:
    image: Image
    appearance: Appearance

    @property
    def form(self) -> tuple[int, int]:
        return self.image.rank, self.image.channels

    def distance(self, other: "_Member") -> float:
        return distance(self.appearance, other.appearance) if self.form == other.form else np.inf


def can_share(settings: Settings) -> bool:
    """Given centers and stains mean the same in every image as it is."""
    is_few = settings.classes == "auto" or settings.classes <= MOST_CLASSES
    return is_few and not settings.centers and settings.preset != "ihc"


def fit_together(
    images: Sequence[Image | None], settings: Settings, progress: Progress = None
) -> FittedModel | None:
    """A model that adapts to each image. None if no kind of image is common among them."""
    # Sorted by content, so that ties do not fall to whichever came first.
    members = sorted(
        islice(_members(images, settings, progress), _SAMPLED), key=lambda m: m.appearance
    )
    if not members:
        return None
    middle = min(members, key=lambda a: sum(min(a.distance(b), 1.5 * ALIKE) for b in members))
    alike = [member for member in members if middle.distance(member) <= ALIKE]
    if len(alike) < min(len(members), max(2, len(members) / 3)):
        return None
    if (classes := _common_class_count(alike, settings)) > MOST_CLASSES:
        return None
    pairs = parallel_map(lambda member: denoised(member.image, settings, classes), alike)
    scales = Scales.median(parallel_map(lambda pair: specimen_of(pair, classes).scales, pairs))
    notes = choose_preset(pairs, settings)[1] if takes_preset(settings, 2) else Notes()
    del pairs
    order = settings.order or ("darkest" if settings.preset in (None, "auto") else None)
    common = replace(settings, classes=classes, preset=notes.preset, order=order)

    def fitted(member: _Member) -> FittedModel | None:
        model, result = segment_alone(member.image, common, scales=scales)
        indices, points = Described.of(member.image)
        profile = Profile.of(points, ranks_of(result).ravel()[indices] - 1, classes)
        if not profile:
            return None
        shared = Shared(
            common,
            settings,
            member.form,
            scales,
            middle.appearance,
            profile,
            result.reliability or 0,
        )
        return replace(model.for_other_images(), shared=shared)

    models = [model for model in parallel_map(fitted, alike) if model]
    if not models:
        return None
    return replace(_most_typical(models, alike), notes=Notes(notes.reasons, preset=notes.preset))


def by_content(images: Sequence[Image]) -> list[Image]:
    """In an order that does not depend on the one in which they came."""
    return sorted(images, key=lambda image: (image.shape, sample_pixels(image, 256).tobytes()))


def required(model: FittedModel | None) -> FittedModel:
    if not model:
        raise ValueError(
            Message(
                "the images are empty or unlike each other, so there is nothing to share; "
                "give images of one kind, or use `batch=fixed`"
            )
        )
    return model


def _members(
    images: Sequence[Image | None], settings: Settings, progress: Progress
) -> Iterator[_Member]:
    """The images that are not empty, in an order whose every start is spread over the batch."""
    count = len(images)
    spread = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
    for done, index in enumerate(spread[:_MOST_READ].tolist(), 1):
        image = images[index]
        if image and image.has_pixels and image.count >= _FEWEST_PIXELS:
            image = survey(image, _PIXELS * 3 // max(image.channels, 3), _SIDES[image.rank])
            seen = as_seen(image, bool(settings.gray))
            if has_structure(seen):
                yield _Member(image, appearance(seen, measure_scales(seen)))
        if progress:
            progress(done, max(done + 1, min(count, _SAMPLED)))


def _common_class_count(members: Sequence[_Member], settings: Settings) -> int:
    """The commonest, and of two the larger: an image may lack a class."""
    counts = Counter(parallel_map(lambda m: choose_classes(ImageSet([m.image]), settings), members))
    return max(counts, key=lambda count: (counts[count], count))


def _most_typical(models: Sequence[FittedModel], members: Sequence[_Member]) -> FittedModel:
    """The one that is reliable, and whose classes the other images show too."""
    described = [Described.of(member.image, 512).points for member in members]

    def merit(model: FittedModel) -> float:
        assert model.shared
        misfits = [model.shared.profile.match(points).misfit for points in described]
        return model.shared.reliability - _PER_MISFIT * float(np.median(np.maximum(misfits, 0)))

    return max(models, key=merit)
