"""Checks on the arguments of the Python functions, and their arrays as an `Image`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from segfcm._diagnostics.surround import find_surround, overview, without_surround
from segfcm._image.image import Array, Image, as_labels, as_mask, nonzero
from segfcm._settings import Settings

Shape = tuple[int, ...]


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
) -> tuple[Image, Shape]:
    """The image, and the shape that its labels get."""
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
    if isinstance(mask, str):
        found = _with_named_mask(found, mask)
    elif mask is not None:
        inside = as_mask(
            np.ma.filled(mask, 0) if np.ma.isMaskedArray(mask) else _numbers(mask, "mask")
        )
        if inside.shape != shape:
            raise ValueError(
                f"the mask has shape {inside.shape}, but the image {shape}; "
                "give a mask of the image's shape, and channel_axis for colors"
            )
        found = found.within(inside.reshape(full))
    if np.ma.isMaskedArray(image):
        hidden = np.ma.getmaskarray(image)
        hidden = hidden if channel_axis is None else np.asarray(hidden.any(axis=channel_axis))
        found = found.within(~hidden.reshape(full))
    if scribbles is not None and priors is not None:
        raise ValueError("scribbles and priors both say what the classes are; give one of them")
    if scribbles is not None:
        found = found.with_layer("scribbles", _marks(scribbles, shape).reshape(full))
    if priors is not None:
        maps = _numbers(priors, "priors")
        if maps.shape[1:] != shape or len(maps) < 2:
            raise ValueError(
                f"priors has shape {maps.shape}; give a map of shape {shape} for each class, "
                "along the first axis"
            )
        found = found.with_layer("priors", maps.reshape(-1, *full))
    return found, shape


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


def _with_named_mask(image: Image, name: str) -> Image:
    if name == "nonzero":
        return image.within(nonzero(image.values))
    if name != "auto":
        raise ValueError(f'mask must be an array, "auto" or "nonzero", not {name!r}')
    return without_surround(image, find_surround(*overview(image)))


def as_table(rows: ArrayLike) -> tuple[Image, Shape]:
    """Rows of features as an image of one line, and the shape that their labels get."""
    values = _numbers(rows, "table")
    if values.ndim not in (1, 2):
        raise ValueError(f"the table has shape {values.shape}; give (rows, features)")
    if np.ma.isMaskedArray(rows):
        values = np.where(np.ma.getmaskarray(rows), np.nan, values)
    return Image(values.reshape(len(values), -1).T[:, None, None, None], rank=1), (len(values),)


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


def _spacing(spacing: Sequence[float] | None, rank: int) -> tuple[float, ...]:
    if spacing is None:
        return (1.0, 1.0, 1.0)
    sizes = _numbers(spacing, "spacing").astype(float)
    if sizes.shape != (rank,) or not np.all((sizes > 0) & np.isfinite(sizes)):
        raise ValueError(f"spacing must be {rank} positive numbers, one for each spatial axis")
    return (float(sizes.max()),) * (3 - rank) + tuple(sizes.tolist())
