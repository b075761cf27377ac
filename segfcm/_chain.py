"""An image on its way through the steps, and what there is to tell of it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segfcm._image.image import Array, Box, Image, crop_layer
from segfcm._image.pixels import Windows
from segfcm._image.working import Crop, add_noise, crop_to_mask, to_gray, working_copy
from segfcm._settings import Noise, Settings
from segfcm._steps.step import FitContext, Step


@dataclass(frozen=True)
class Preprocessing:
    """How an image as it was read becomes a working copy. `noise` is added for experiments."""

    gray: bool = False
    separate_units: bool = False
    noise: tuple[Noise, ...] = ()
    seed: int = 0

    @classmethod
    def of(cls, settings: Settings, separate_units: bool) -> "Preprocessing":
        return cls(bool(settings.gray), separate_units, settings.noise or (), settings.seed)

    def apply(self, read: Image, classes: int = 2) -> "WorkingImage":
        image, crop = crop_to_mask(read)
        if image.values[0].size > read.most_pixels:
            raise ValueError(
                "it cannot be labelled tile by tile, and needs more memory than the limit allows; "
                "raise --max-memory, or work block by block with -o NAME.zarr"
            )
        if self.gray:
            image = to_gray(image)
        if self.noise:
            image = image.with_values(add_noise(image.values, self.noise, self.seed, image.mask))
        original = crop_layer(read.values, crop.box)
        return WorkingImage(working_copy(image, self.separate_units), crop, original, classes)


@dataclass(frozen=True)
class Messages:
    """What there is to tell the user. None of it changes a label.

    `mark_warnings` pair an image's name with a warning about one of its marks. They are not saved.
    Neither is the `rival`, a preset that scored nearly as well as the one that was chosen.
    """

    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    preset: str | None = None
    runner_up: int | None = None
    gamma_curve: tuple[tuple[float, float], ...] | None = None
    stroke_accuracy: float | None = None
    mark_warnings: tuple[tuple[str, str], ...] = ()
    rival: str | None = None


@dataclass(frozen=True, eq=False)
class WorkingImage:
    """A working copy on its way to labels.

    Attributes:
        image: The pixels after the `steps`, which are as they were fitted to it.
        crop: Where it lies in the image that was read.
        original: The same pixels as they were read.
        classes: The number of classes that further steps are fitted for.
        smoothed_noise: The σ that filters have removed, for each channel in the input's units.
        had_impulses: Whether filters have removed salt and pepper, or specks.
        impulse_share: The share of the pixels that were lone salt and pepper.
        shows_objects: Whether it is already known to hold more than noise and haze.
    """

    image: Image
    crop: Crop
    original: Array
    classes: int
    steps: tuple[Step, ...] = ()
    messages: Messages = Messages()
    smoothed_noise: Array | float = 0.0
    had_impulses: bool = False
    impulse_share: float = 0.0
    shows_objects: bool = False

    def then(self, steps: Iterable[Step], noise_sigma: float = 0.0) -> "WorkingImage":
        """After further steps. Whatever they leave open is fitted to this image."""
        done = self
        for step in steps:
            step.check_channels(done.image.channels)
            if fitted := step.fit(done.image, FitContext(self.classes, noise_sigma)):
                done = done.after(fitted, fitted.apply(done.image))
                done = done.with_warning(*filter(None, [fitted.warning]))
        return done

    def after(self, step: Step, image: Image) -> "WorkingImage":
        """After a step whose result is already known."""
        smoothed = self.smoothed_noise if step.keeps_units else 0.0
        return replace(self, image=image, steps=(*self.steps, step), smoothed_noise=smoothed)

    def within(self, box: Box) -> "WorkingImage":
        """As far as it lies in a box of the image that was read, if it has any pixel there."""
        along = zip(box, self.crop.box, strict=True)
        box = tuple(
            slice(max(a.start, b.start), max(min(a.stop, b.stop), b.start)) for a, b in along
        )
        along = zip(box, self.crop.box, strict=True)
        own = tuple(slice(a.start - b.start, a.stop - b.start) for a, b in along)
        if box == self.crop.box or not (part := self.image.crop(own)).count:
            return self
        layers = {name: np.ascontiguousarray(layer) for name, layer in part.layers.items()}
        part = replace(part, values=np.ascontiguousarray(part.values), layers=layers)
        crop = replace(self.crop, box=box)
        return replace(self, image=part, crop=crop, original=crop_layer(self.original, own))

    def with_reason(self, *reasons: str) -> "WorkingImage":
        return replace(
            self, messages=replace(self.messages, reasons=self.messages.reasons + reasons)
        )

    def with_warning(self, *warnings: str) -> "WorkingImage":
        return replace(
            self, messages=replace(self.messages, warnings=self.messages.warnings + warnings)
        )

    @cached_property
    def windows(self) -> Windows:
        return Windows.of(self.image)

    @property
    def smoothed_sigma(self) -> float:
        """The `smoothed_noise` of a typical channel, in the units of the image's values."""
        return float(np.sqrt(np.mean(np.square(self.smoothed_noise / self.image.unit))))
