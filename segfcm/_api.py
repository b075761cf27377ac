"""The Python functions: check the arguments, lift the array, and run the pipeline."""

from collections.abc import Sequence
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from segfcm import _pipeline
from segfcm._prepare.lift import Scene, as_mask
from segfcm._result import Result
from segfcm._settings import Options, Settings


def segment(
    image: ArrayLike,
    k: int | Literal["auto"] | None = None,
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
    spacing: Sequence[float] | None = None,
    **settings: Unpack[Options],
) -> Result:
    """Split an image or volume into `k` classes.

    Args:
        image: Numbers of any type and range. A 3-D array is a volume unless `channel_axis` says
            otherwise. Pixels that are NaN, infinite or masked in a masked array get label 0.
        k: The number of classes. By default it is chosen from the image.
        mask: Of the image's spatial shape. Only pixels where it is not zero are labelled.
        channel_axis: The axis that holds colors or other channels.
        spacing: The size of a pixel along each spatial axis, in any unit.
        **settings: The command line's long flags, with underscores.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = _settings(k, settings)
    values = _numbers(image, "image")
    if channel_axis is None:
        values = values[None]
    elif isinstance(channel_axis, int | np.integer):
        values = np.moveaxis(values, channel_axis, 0)
    else:
        raise ValueError(f"channel_axis must be a whole number or None, not {channel_axis!r}")
    shape = values.shape[1:]
    if not 1 <= len(shape) <= 3:
        raise ValueError(
            f"the image has {len(shape)} spatial axes; give 1 to 3, "
            "and name an axis of channels with channel_axis"
        )
    inside = None
    if mask is not None:
        inside = as_mask(_numbers(mask, "mask"))
        if inside.shape != shape:
            raise ValueError(
                f"the mask has shape {inside.shape}, but the image {shape}; "
                "give a mask of the image's shape, and channel_axis for colors"
            )
    if isinstance(image, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(image)
        shown = ~np.asarray(hidden if channel_axis is None else hidden.any(axis=channel_axis))
        inside = shown if inside is None else inside & shown
    full = (1,) * (4 - len(shape)) + shape
    scene = Scene(
        values.reshape(-1, *full),
        None if inside is None else inside.reshape(full),
        _spacing(spacing, len(shape)),
        rank=max(len(shape), 2),
    )
    return _pipeline.run(scene, checked, shape)


def cluster(
    rows: ArrayLike, k: int | Literal["auto"] | None = None, **settings: Unpack[Options]
) -> Result:
    """Cluster the rows of an (n, features) array. A row with a NaN gets label 0.

    There is no penalty unless the settings ask for one: it treats the rows as a sequence.

    Raises:
        ValueError: If an argument is wrong.
    """
    checked = _settings(k, settings)
    values = _numbers(rows, "table")
    if values.ndim not in (1, 2):
        raise ValueError(f"the table has shape {values.shape}; give (rows, features)")
    if isinstance(rows, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(rows), np.nan, values)
    columns = values.reshape(len(values), -1).T
    scene = Scene(columns[:, None, None, None], rank=1)
    return _pipeline.run(scene, checked, (len(values),))


def _settings(k: int | str | None, given: Options) -> Settings:
    if k is not None and given.get("classes", k) != k:
        raise ValueError(f"k is {k!r} but classes is {given['classes']!r}; give one of them")
    return Settings.of(**({"classes": k} | given))


def _numbers(given: ArrayLike, name: str) -> np.ndarray:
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
