"""What NRRD and MetaImage share: ITK's order of axes and its world."""

import re

import numpy as np

from segfcm._io.source import LPS_TO_RAS, Output, from_canonical

Array = np.ndarray


def geometry(steps: Array, origin: Array) -> dict[str, Array]:
    """From a row for each spatial axis, x first, and the first voxel's place, all in LPS."""
    affine = np.eye(4)
    affine[: steps.shape[1], : len(steps)], affine[: len(origin), 3] = steps.T, origin
    if len(steps) == 2 and steps.shape[1] == 3:
        normal = np.cross(*steps)
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    return {"affine": LPS_TO_RAS @ affine}


def slice_names(pattern: str, count: int | None = None) -> list[str] | None:
    """For `s%02d.raw FIRST LAST STEP`. With a `count`, the numbers may be left out."""
    found = re.fullmatch(r"(.*?%\d*d.*?)((?: +-?\d+){0,4})", pattern)
    if not found or (count is None and not found[2]):
        return None
    first, last, step, *_ = [*map(int, found[2].split()), None, None, None]
    first = 1 if first is None else first
    step = step or (max((last - first) // count, 1) if count and last is not None else 1)
    last = first + (count or 1) * step if last is None else last
    return [
        found[1] % number for number in range(first, last + (1 if step > 0 else -1), step)[:count]
    ]


def laid_out(output: Output, unit: str | None) -> tuple[Array, str, Array, Array]:
    """The values and their axes, slowest first; and `geometry`'s steps and origin, in `unit`."""
    values, like = output.in_colors().values, output.like
    affine = LPS_TO_RAS @ like.affine(unit)
    is_flat = like.size("z") == like.size("t") == 1 and not affine[2, [0, 1, 3]].any()
    rank = 2 if is_flat and "z" not in like.axes else 3
    sizes = dict(zip("ctzyx", values.shape, strict=True))
    axes = "t" * (sizes["t"] > 1) + "zyx"[3 - rank :] + "c" * (sizes["c"] > 1)
    data = from_canonical(values, axes, tuple(sizes[axis] for axis in axes))
    return np.ascontiguousarray(data), axes, affine[:rank, :rank].T, affine[:rank, 3]
