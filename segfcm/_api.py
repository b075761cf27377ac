"""The Python functions, and the model that `fit` returns."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from segfcm._arguments import (
    Shape,
    as_image,
    as_list,
    as_region,
    as_settings,
    as_table,
    check_batch,
    one_for_each,
)
from segfcm._batch.following import label_with
from segfcm._batch.sharing import by_content, can_share, fit_together, required
from segfcm._io import models
from segfcm._model import FittedModel
from segfcm._pipeline import fit_shared, segment_alone
from segfcm._result import Result
from segfcm._settings import parse, parse_min_size
from segfcm._threads import thread_limit

if TYPE_CHECKING:
    from segfcm._measure.objects import Objects


def segment(
    image: ArrayLike,
    k: int | Literal["auto"] | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    *,
    scribbles: ArrayLike | None = None,
    priors: ArrayLike | None = None,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Result:
    """Split an image or volume into `k` classes.

    Args:
        image: Numbers of any type and range. A 3-D array is a volume unless `channel_axis` says
            otherwise. Pixels that are NaN, infinite or masked in a masked array get label 0.
        k: The number of classes. By default it is chosen from the image.
        mask: Of the image's spatial shape. Only pixels where it is not zero are labelled.
            "auto" leaves out padding, a frame or air; "nonzero" the pixels that are 0.
        channel_axis: The axis that holds colors or other channels.
        spacing: The size of a pixel along each spatial axis, in any unit.
        scribbles: Of the image's spatial shape: a label for some pixels, and 0 for the others.
        priors: (k, *shape): a probability map for each class, in the order of the labels.
        progress: Is called with the iterations done and their limit. It may raise to stop the run.
        **settings: The command line's long flags, with underscores.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = as_settings(k, settings)
    pixels, shape = as_image(image, mask, channel_axis, spacing, scribbles, priors)
    with thread_limit(checked.threads):
        return shaped(segment_alone(pixels, checked, progress)[1], shape)


def segment_batch(
    images: Iterable[ArrayLike],
    k: int | Literal["auto"] | None = None,
    masks: Sequence[ArrayLike | None] | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    batch: Literal["together", "separate", "fixed"] | None = None,
    **settings: Any,
) -> list[Result]:
    """Segment several images, so that each label means the same in all that are alike.

    Args:
        images: A list of images. With `channel_axis`, a 2-D one among them is gray.
        masks: A list with a mask, or None, for each image.
        batch: "together", the default unless a model is named, lets each image have its own
            exposure. "separate" shares nothing, and "fixed" the very centers.

    The other arguments are those of `segment`.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked, listed = as_settings(k, settings), as_list(images, "segment_batch")
    check_batch(batch, (None, "together", "separate", "fixed"))
    has_color = any(np.ndim(image) > 2 for image in listed)
    each = [
        as_image(image, mask, None if has_color and np.ndim(image) == 2 else channel_axis, spacing)
        for image, mask in zip(listed, one_for_each(masks, "masks", len(listed)), strict=True)
    ]
    pixels, model = [image for image, _ in each], None
    is_together = batch == "together" or (not batch and checked.model == "auto")
    with thread_limit(checked.threads):
        if batch == "fixed":
            model = fit_shared(pixels, checked)
        elif is_together and len(pixels) > 1 and can_share(checked):
            model = fit_together(by_content(pixels), checked)
        found = (label_with(model, i) if model else segment_alone(i, checked) for i in pixels)
        return [shaped(result, shape) for (_, result), (_, shape) in zip(found, each, strict=True)]


def cluster(
    rows: ArrayLike,
    k: int | Literal["auto"] | None = None,
    *,
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> Result:
    """Cluster the rows of an (n, features) array. A row with a NaN gets label 0.

    There is no penalty unless the settings ask for one: it treats the rows as a sequence.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = as_settings(k, settings)
    table, shape = as_table(rows)
    with thread_limit(checked.threads):
        return shaped(segment_alone(table, checked, progress)[1], shape)


def fit(
    images: Iterable[ArrayLike],
    k: int | Literal["auto"] | None = None,
    masks: Sequence[ArrayLike | None] | None = None,
    scribbles: Sequence[ArrayLike | None] | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    *,
    priors: Sequence[ArrayLike] | None = None,
    batch: Literal["together", "fixed"] = "fixed",
    progress: Callable[[int, int], None] | None = None,
    **settings: Any,
) -> "Model":
    """Fit one set of classes to several images, so that a label means the same in all of them.

    Args:
        images: A list of images with the same units and channels. Their shapes may differ.
        masks: A list with a mask, or None, for each image.
        scribbles: Likewise. The images that have some train the model.
        priors: A list with the maps for each image.
        batch: With "together", the model adapts to each image's exposure, as a trained one does.
        progress: Is called with the images seen and their number; for one image, with iterations.

    The other arguments are those of `segment`.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = as_settings(k, settings)
    images = as_list(images, "fit")
    check_batch(batch, ("together", "fixed"))
    given = {"masks": masks, "scribbles": scribbles, "priors": priors}
    each = zip(
        images, *(one_for_each(v, name, len(images)) for name, v in given.items()), strict=True
    )
    pixels = [as_image(image, mask, channel_axis, spacing, *more)[0] for image, mask, *more in each]
    pixels = [replace(image, name=f"image {number}") for number, image in enumerate(pixels, 1)]
    if scribbles is not None:
        pixels = [image for image in pixels if "scribbles" in image.layers]
    if not pixels:
        raise ValueError("every entry of scribbles is None; mark at least one image")
    if len({len(image.layers.get("priors", ())) for image in pixels}) > 1:
        raise ValueError("priors must have the same number of maps for each image")
    with thread_limit(checked.threads):
        if batch == "together" and scribbles is None and priors is None and can_share(checked):
            return Model(required(fit_together(by_content(pixels), checked, progress)))
        return Model(fit_shared(pixels, checked, progress))


def objects(
    region: ArrayLike,
    *,
    split: bool = False,
    fill_holes: bool = False,
    min_size: int | Literal["auto"] | None = None,
    drop_border: bool = False,
    image: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
) -> "Objects":
    """Number and measure the objects in a picture or volume, such as `result.labels == 2`.

    Args:
        region: The objects are where it is not zero.
        split: Whether to separate objects that touch, at their necks.
        fill_holes: Whether what an object encloses belongs to it.
        min_size: The fewest pixels of an object; with "auto", 0.3 of the typical diameter.
        drop_border: Whether to leave out the objects that touch the image's border.
        image: Adds each channel's intensities. One more axis than `region` has is its last,
            unless `channel_axis` says otherwise.
        spacing: The size of a pixel along each axis. Sizes and lengths are in its unit.

    Raises:
        ValueError: If an argument is wrong.
    """
    from segfcm._measure.objects import measure_objects
    from segfcm._measure.rules import Rules
    from segfcm._measure.splitting import pieces_of, selected

    inside, steps, values = as_region(region, spacing, image, channel_axis)
    rules = Rules(split, fill_holes, parse_min_size(min_size), drop_border=drop_border)
    found, _, warnings = selected(pieces_of(inside, steps, rules), steps, rules)
    return replace(measure_objects(found, steps, values), warnings=warnings)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Classes and settings that label any number of images alike. `fit` and `load` make one."""

    _fitted: FittedModel

    @property
    def centers(self) -> np.ndarray:
        """(k, channels), in the images' units. In the order of the labels."""
        return self._fitted.classes.values

    @property
    def settings(self) -> dict[str, Any]:
        """With these, `segment` gives the labels of `predict`, unless the model adapts."""
        return self._fitted.as_settings().as_dict()

    @property
    def warnings(self) -> list[str]:
        """What the caller should know about the fit, as sentences."""
        notes = self._fitted.notes
        return [*notes.warnings, *(f"{name}: {said}" for name, said in notes.mark_warnings)]

    @property
    def runner_up(self) -> int | None:
        """The second choice of k, if k was chosen from the data."""
        return self._fitted.notes.runner_up

    @property
    def label_values(self) -> list[int]:
        """The label of each row of `centers`: 1 to k, or the numbers of the scribbles."""
        return self._fitted.classes.labels

    @property
    def names(self) -> list[str] | None:
        return None if (names := self._fitted.classes.names) is None else list(names)

    @property
    def stroke_accuracy(self) -> float | None:
        """With scribbles, the percent that is right on strokes left out in turn."""
        return self._fitted.notes.stroke_accuracy

    def predict(
        self,
        image: ArrayLike,
        mask: ArrayLike | None = None,
        channel_axis: int | None = None,
        spacing: Sequence[float] | None = None,
        *,
        priors: ArrayLike | None = None,
        threads: int | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Result:
        """Label an image. The arguments are those of `segment`.

        Raises:
            ValueError: If an argument is wrong, or the image is not of the model's kind.
        """
        pixels, shape = as_image(image, mask, channel_axis, spacing, None, priors)
        with thread_limit(None if threads is None else parse("threads", threads)):
            return shaped(label_with(self._fitted, pixels, progress)[1], shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that `load` and `--load-model` read."""
        models.save(Path(path), self._fitted)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a file from `save` or `--save-model`, of this release or an earlier one.

        Raises:
            ValueError: If the file cannot be read, or holds no model.
        """
        return cls(models.load(Path(path)))

    def __repr__(self) -> str:
        return f"Model(centers={self.centers.tolist()})"


def shaped(result: Result, shape: Shape) -> Result:
    """A result of the pipeline, with the caller's shape for its labels and memberships."""
    return replace(
        result,
        labels=result.labels.reshape(shape),
        _memberships=lambda: result.memberships.reshape(-1, *shape),
    )
