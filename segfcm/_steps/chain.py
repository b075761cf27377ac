"""Steps, one after the other."""

from collections.abc import Iterable
from typing import TypeVar

from segfcm._image.image import Image
from segfcm._steps.step import FitContext, Step

S = TypeVar("S", bound=Step)


def apply_steps(image: Image, steps: Iterable[S], count: int) -> tuple[Image, tuple[S, ...]]:
    """A working copy after some steps, and those steps as they were fitted to it."""
    done = []
    for step in steps:
        step.check_channels(image.channels)
        if fitted := step.fit(image, FitContext(count)):
            image = fitted.apply(image)
            done.append(fitted)
    return image, tuple(done)
