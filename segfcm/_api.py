"""The Python functions, the checks on their arguments, and the model that `fit` returns."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from segfcm import _pipeline
from segfcm._auto.mask import FolderMask, find_automatic_mask, masked, some_of_a_folder
from segfcm._batch.modes import Shared, mode_for, required, share
from segfcm._image.image import Array, Image, as_labels, as_mask
from segfcm._image.thumbnail import overview
from segfcm._model import FittedModel, Result
from segfcm._settings import Settings, parse, parse_diameter, parse_gap, parse_min_size
from segfcm._threads import thread_limit

if TYPE_CHECKING:
    from segfcm._measure.columns import Grid
    from segfcm._measure.objects import Objects


Shape = tuple[int, ...]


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
            With a named `preset` they correct its result; otherwise the classes are learned.
        priors: (k, *shape): a probability map for each class, in the order of the labels.
        progress: Is called with the iterations done and their limit. It may raise to stop the run.
        **settings: The command line's long flags, with underscores.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = as_settings(k, settings)
    layer = "corrections" if checked.scribbles_correct else "scribbles"
    pixels, shape = as_image(image, mask, channel_axis, spacing, scribbles, priors, layer)
    with thread_limit(checked.threads):
        return shaped(Shared().label(pixels, checked, progress)[1], shape)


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
        batch: "together", the default unless a model is named, shares the centers, or fits each
            image's exposure. "separate" shares nothing, and "fixed" the very centers.

    The other arguments are those of `segment`.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = as_settings(k, settings)
    listed = as_list(images, "segment_batch")
    check_batch(batch, (None, "together", "separate", "fixed"))
    has_color = any(np.ndim(image) > 2 for image in listed)
    axes = [None if has_color and np.ndim(image) == 2 else channel_axis for image in listed]
    given = one_for_each(masks, "masks", len(listed))
    folder = None if batch == "separate" else _folder_mask(listed, given, axes)
    each = [
        as_image(image, mask, axis, spacing, folder=folder)
        for image, mask, axis in zip(listed, given, axes, strict=True)
    ]
    pixels = [image for image, _ in each]
    with thread_limit(checked.threads):
        shared = share(mode_for(batch, checked, len(pixels), ()), pixels, checked)
        return [shaped(shared.label(image, checked)[1], shape) for image, shape in each]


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
        return shaped(_pipeline.segment(table, checked, progress)[1], shape)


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
    folder = _folder_mask(images, masks or (), [channel_axis] * len(images))
    pixels = [
        as_image(image, mask, channel_axis, spacing, marks, maps, folder=folder)[0]
        for image, mask, marks, maps in each
    ]
    pixels = [replace(image, name=f"image {number}") for number, image in enumerate(pixels, 1)]
    if scribbles is not None:
        pixels = [image for image in pixels if "scribbles" in image.layers]
    if not pixels:
        raise ValueError("every entry of scribbles is None; mark at least one image")
    if len({len(image.layers.get("priors", ())) for image in pixels}) > 1:
        raise ValueError("priors must have the same number of maps for each image")
    with thread_limit(checked.threads):
        mode = mode_for(batch, checked, len(pixels), pixels[0].layers, is_kept=True)
        return Model(required(share(mode, pixels, checked, progress)))


def objects(
    region: ArrayLike,
    *,
    split: bool = False,
    fill_holes: bool = False,
    min_size: int | Literal["auto"] | None = None,
    drop_border: bool = False,
    neighbors: int | None = None,
    gap: int = 0,
    keep: str | Sequence[str] | None = None,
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
        neighbors: Which pixels join an object: 4 or 8; in a volume 6, 18 or 26; or all.
        gap: How many pixels inside each object's border are left out.
        keep: Rules such as "circularity>0.7". Only the objects that pass all of them are kept.
        image: Adds each channel's intensities. One more axis than `region` has is its last,
            unless `channel_axis` says otherwise.
        spacing: The size of a pixel along each axis. Sizes and lengths are in its unit.

    Raises:
        ValueError: If an argument is wrong.
    """
    from segfcm._measure.objects import objects_of, pieces_by
    from segfcm._measure.rules import Rules, conditions

    inside, steps, values = as_region(region, spacing, image, channel_axis)
    rules = Rules(
        split,
        fill_holes,
        parse_min_size(min_size),
        drop_border=drop_border,
        neighbors=neighbors,
        gap=parse_gap(gap),
        keep=conditions(keep, "keep"),
    )
    grid = _grid(inside.shape, steps)
    shape = (1, *inside.shape)[-3:]
    pieces = pieces_by(rules, grid.squeezed(inside.reshape(shape)), grid)
    values = None if values is None else grid.squeezed(values.reshape(-1, *shape))
    found = objects_of(pieces, grid, rules, values)[0]
    return replace(found, labels=found.labels.reshape(inside.shape))


def count(
    image: ArrayLike,
    diameter: float | None = None,
    objects: Literal["bright", "dark"] | int | str | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    *,
    keep: str | Sequence[str] | None = None,
    positive: str | None = None,
    drop_border: bool = False,
    scribbles: ArrayLike | None = None,
    k: int | None = None,
    **settings: Any,
) -> "Objects":
    """Segment a picture or volume, and then find and measure its objects.

    Args:
        diameter: That of a typical object, in the unit of `spacing`. By default it is estimated.
        objects: Their class: "bright", "dark", a label or a name. By default it is the class
            that forms pieces within the other.
        keep: Rules such as "circularity>0.7". Only the objects that pass all of them are kept.
        positive: A rule such as "mean_2>400", which fills the column `positive`.
        drop_border: Whether to leave out the objects that touch the image's border.

    The other arguments are those of `segment`.

    Raises:
        ValueError: If an argument is wrong.
    """
    from segfcm._count import counting
    from segfcm._measure.rules import Rules, conditions

    checked = as_settings(k, settings)
    diameter = parse_diameter(diameter)
    layer = "corrections" if checked.scribbles_correct else "scribbles"
    pixels, shape = as_image(image, mask, channel_axis, spacing, scribbles, None, layer)
    if len(shape) < 2:
        raise ValueError(f"the image has shape {shape}; give a picture or a volume")
    rule = next(iter(conditions(positive and [positive], "positive")), None)
    rules = Rules(drop_border=drop_border, keep=conditions(keep, "keep"), positive=rule)
    asked = counting.Counting.of(checked, rules, None if objects is None else str(objects))
    checked = counting.for_counting(checked, asked.objects, "scribbles" in pixels.layers)
    grid = _grid(shape, pixels.spacing[-len(shape) :])

    def segmented(size: float | None) -> counting.Segmented:
        sized = replace(checked, diameter=size and size / grid.finest)
        return counting.Segmented(pixels, Shared().label(pixels, sized)[1], grid)

    with thread_limit(checked.threads):
        diameter = diameter or counting.estimated_diameter([segmented(None)], asked.objects)
        final = segmented(diameter)
        (found,) = counting.count(final, asked, diameter, pixels.values)
    warnings = [*final.result.warnings, *found.warnings]
    return replace(found, labels=found.labels.reshape(shape), warnings=warnings)


def _grid(shape: Shape, spacing: Sequence[float]) -> "Grid":
    """A volume of a single plane is a picture, however that plane lies."""
    from segfcm._measure.columns import Grid

    every = range(len(shape))
    long = [at for at in every if shape[at] > 1]
    spanned = long if len(long) == 2 else every
    axes = "".join("zyx"[at - len(shape)] for at in spanned)
    return Grid.upright(tuple(spacing[at] for at in spanned), axes)


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Classes and settings that label any number of images alike. `fit` and `load` make one."""

    _shared: Shared

    @property
    def _fitted(self) -> FittedModel:
        assert self._shared.model
        return self._shared.model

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
        notes = self._fitted.messages
        return [*notes.warnings, *(f"{name}: {said}" for name, said in notes.mark_warnings)]

    @property
    def runner_up(self) -> int | None:
        """The second choice of k, if k was chosen from the data."""
        return self._fitted.messages.runner_up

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
        return self._fitted.messages.stroke_accuracy

    def predict(
        self,
        image: ArrayLike,
        mask: ArrayLike | None = None,
        channel_axis: int | None = None,
        spacing: Sequence[float] | None = None,
        *,
        scribbles: ArrayLike | None = None,
        priors: ArrayLike | None = None,
        threads: int | None = None,
        progress: Callable[[int, int], None] | None = None,
    ) -> Result:
        """Label an image. The arguments are those of `segment`; `scribbles` correct the result.

        Raises:
            ValueError: If an argument is wrong, or the image is not of the model's kind.
        """
        pixels, shape = as_image(
            image, mask, channel_axis, spacing, scribbles, priors, "corrections"
        )
        with thread_limit(None if threads is None else parse("threads", threads)):
            return shaped(self._shared.label(pixels, Settings(), progress)[1], shape)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that `load` and `--load-model` read."""
        from segfcm._io import models

        models.save(Path(path), self._shared)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a file from `save` or `--save-model`, of this release or an earlier one.

        Raises:
            ValueError: If the file cannot be read, or holds no model.
        """
        from segfcm._io import models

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


def as_settings(k: int | str | None, given: Mapping[str, Any]) -> Settings:
    if k is not None and given.get("classes", k) != k:
        raise ValueError(f"k is {k!r} but classes is {given['classes']!r}; give one of them")
    return Settings.of(**{"classes": k, **given})


def as_image(
    image: ArrayLike,
    mask: ArrayLike | None,
    channel_axis: int | None,
    spacing: Sequence[float] | None,
    scribbles: ArrayLike | None = None,
    priors: ArrayLike | None = None,
    layer: str = "scribbles",
    folder: FolderMask | None = None,
) -> tuple[Image, Shape]:
    """The image, with the `scribbles` as its `layer`, and the shape that its labels get."""
    values = _numbers(image, "image")
    if channel_axis is None:
        values = values[None]
    elif isinstance(channel_axis, int | np.integer) and -values.ndim <= channel_axis < values.ndim:
        values = np.moveaxis(values, channel_axis, 0)
    else:
        raise ValueError(f"channel_axis must be an axis of the image or None, not {channel_axis!r}")
    shape = values.shape[1:]
    if not 1 <= len(shape) <= 3:
        raise ValueError(
            f"the image has {len(shape)} spatial axes; give 1 to 3, "
            "and name an axis of channels with channel_axis"
        )
    full = (1,) * (4 - len(shape)) + shape
    found = Image(values.reshape(-1, *full), {}, _spacing(spacing, len(shape)), max(len(shape), 2))
    masks = []
    named = mask if isinstance(mask, str) else None
    if named not in (None, "auto", "nonzero"):
        raise ValueError(f'mask must be an array, "auto" or "nonzero", not {named!r}')
    if mask is not None and not named:
        masks.append(as_mask(_numbers(np.ma.filled(mask, 0), "mask")))
        if masks[0].shape != shape:
            raise ValueError(
                f"the mask has shape {masks[0].shape}, but the image {shape}; "
                "give a mask of the image's shape, and channel_axis for colors"
            )
    if np.ma.isMaskedArray(image):
        hidden = np.ma.getmaskarray(image)
        masks.append(np.asarray(~(hidden if channel_axis is None else hidden.any(channel_axis))))
    found = masked(found, [each.reshape(full) for each in masks], named, folder)
    if scribbles is not None and priors is not None:
        raise ValueError("scribbles and priors both say what the classes are; give one of them")
    if scribbles is not None:
        found = found.with_layer(layer, _marks(scribbles, shape).reshape(full))
    if priors is not None:
        maps = _numbers(priors, "priors")
        if maps.shape[1:] != shape or len(maps) < 2:
            raise ValueError(
                f"priors has shape {maps.shape}; give a map of shape {shape} for each class, "
                "along the first axis"
            )
        found = found.with_layer("priors", maps.reshape(-1, *full))
    return found, shape


def _folder_mask(
    images: Sequence[ArrayLike], masks: Sequence[Any], axes: Sequence[int | None]
) -> FolderMask | None:
    """One decision for all the images whose mask is "auto", if there are several."""
    automatic = [at for at, mask in enumerate(masks) if isinstance(mask, str) and mask == "auto"]
    if len(automatic) < 2:
        return None
    asked = (automatic[at] for at in some_of_a_folder(len(automatic)))
    each = (as_image(images[at], None, axes[at], None)[0] for at in asked)
    return FolderMask.of([find_automatic_mask(*overview(image)) for image in each])


def _marks(scribbles: ArrayLike, shape: Shape) -> Array:
    marks = _numbers(scribbles, "scribbles")
    if marks.shape != shape:
        raise ValueError(
            f"scribbles has shape {marks.shape}, but the image {shape}; "
            "give a label for each pixel, and 0 where there is no mark"
        )
    if (labels := as_labels(marks)) is None:
        raise ValueError("scribbles must be whole numbers from 0 to 65,535, with 0 for no mark")
    return labels


def as_table(rows: ArrayLike) -> tuple[Image, Shape]:
    """Rows of features as an image of one line, and the shape that their labels get."""
    values = _numbers(rows, "table")
    if values.ndim not in (1, 2):
        raise ValueError(f"the table has shape {values.shape}; give (rows, features)")
    if np.ma.isMaskedArray(rows):
        values = np.where(np.ma.getmaskarray(rows), np.nan, values)
    return Image(values.reshape(len(values), -1).T[:, None, None, None], ndim=1), (len(values),)


def as_region(
    region: ArrayLike,
    spacing: Sequence[float] | None,
    image: ArrayLike | None,
    channel_axis: int | None,
) -> tuple[Array, tuple[float, ...], Array | None]:
    """A picture or volume of true and false, its spacing, and its image as (channels, ...)."""
    inside = as_mask(_numbers(np.ma.filled(region, 0), "region"))
    if inside.ndim not in (2, 3):
        raise ValueError(f"the region has shape {inside.shape}; give a picture or a volume")
    steps = _spacing(spacing, inside.ndim)[3 - inside.ndim :]
    if image is None:
        return inside, steps, None
    axis = -1 if channel_axis is None and np.ndim(image) > inside.ndim else channel_axis
    found, shape = as_image(image, None, axis, None)
    if shape != inside.shape:
        raise ValueError(
            f"the image has shape {shape}, but the region {inside.shape}; "
            "give one of that shape, and channel_axis for its channels"
        )
    return inside, steps, found.values.reshape(-1, *shape)


def as_list(images: Iterable[ArrayLike], function: str) -> list[ArrayLike]:
    listed = list(images) if isinstance(images, Iterable) and not hasattr(images, "shape") else []
    if not listed:
        raise ValueError(
            f"images must be a list of one or more arrays, as in {function}([image], 3)"
        )
    return listed


def check_batch(batch: object, allowed: Sequence[str | None]) -> None:
    if batch not in allowed:
        raise ValueError(f"batch must be one of {', '.join(filter(None, allowed))}, not {batch!r}")


def one_for_each(given: Sequence[Any] | None, name: str, count: int) -> Sequence[Any]:
    """A list that goes with a list of images; all None if it is not given."""
    if given is None:
        return [None] * count
    if not isinstance(given, list | tuple) or len(given) != count:
        raise ValueError(f"{name} must be a list with an array, or None, for each of the images")
    return given


def _numbers(given: ArrayLike, name: str) -> Array:
    values = np.asarray(given)
    if values.dtype == object:
        try:
            values = values.astype(float)
        except (TypeError, ValueError):
            raise ValueError(f"the {name} must hold numbers alone") from None
    if values.dtype.kind not in "biuf":
        raise ValueError(f"the {name} must hold real numbers, not {values.dtype}")
    if not values.size:
        raise ValueError(f"the {name} is empty: its shape is {values.shape}")
    return values


def _spacing(spacing: Sequence[float] | None, ndim: int) -> tuple[float, ...]:
    if spacing is None:
        return (1.0, 1.0, 1.0)
    sizes = _numbers(spacing, "spacing").astype(float)
    if sizes.shape != (ndim,) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(f"spacing must be {ndim} positive numbers, one for each spatial axis")
    return (float(sizes.max()),) * (3 - ndim) + tuple(sizes.tolist())
