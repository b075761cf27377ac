"""How grids lie in the world, and how one file is lined up with another."""

import re
from dataclasses import replace

import numpy as np

from segfcm._io.source import LPS_TO_RAS, FileProblem, Output, Source, from_canonical

Array = np.ndarray
_OVERLAY = 0.05  # of the finest pixel: affines that differ by less are the same


def with_axes_of(source: Source, like: Source) -> Source:
    """A mask or truth that names no axes has those of the image, if it has its shape."""
    long = [(a, n) for a, n in zip(like.label_axes, like.label_shape, strict=True) if n > 1]
    fits = [n for n in source.shape if n > 1] == [n for _, n in long]
    unnamed = source.guess or source.extent != like.extent or "x" not in source.axes
    if fits and (unnamed or (like.geometry.get("voxel_order") and not source.geometry)):
        return source.with_axes("".join(a for a, _ in long)) if long else source
    return source


def with_maps_as_channels(source: Source, like: Source) -> Source:
    """A file that has the image's shape and one more axis, first or last, which lists maps."""
    axes = "".join(a for a, n in zip(like.label_axes, like.label_shape, strict=True) if n > 1)
    wanted, shape = ([n for n in each if n > 1] for each in (like.label_shape, source.shape))
    if source.size("c") > 1 and source.extent == like.extent:
        return source.with_axes(source.axes, all_channels=True)
    if source.size("t") > 1 == like.size("t") and source.extent[1:] == like.extent[1:]:
        return source.with_axes(source.axes.replace("t", "c"))
    if wanted in (shape[1:], shape[:-1]):
        return source.with_axes("c" + axes if shape[1:] == wanted else axes + "c")
    raise FileProblem(
        f"it has shape {source.shape}, and the image {like.label_shape}; give a file that holds "
        "a map of that shape for each class, or several files, joined by commas"
    )


def check_extent(source: Source, extent: tuple[int, ...], like: Source) -> None:
    """Refuse another shape than the image's. One mask or truth may serve every time point."""
    if extent[1:] != like.extent[1:] or extent[0] not in (1, like.extent[0]):
        raise FileProblem(
            f"it has shape {source.label_shape}, but the image {like.label_shape}; "
            "give one of the image's shape"
        )


def is_same_grid(affine: Array, like: Source) -> bool:
    columns = [*range(like.ndim), 3]
    slack = _OVERLAY * min(like.steps)
    return np.allclose(affine[:, columns], like.affine()[:, columns], atol=slack)


def reoriented(values: Array, source: Source, like: Source) -> tuple[Array, bool]:
    """(..., t, z, y, x) of `source` in the voxel order of `like`; and whether they overlay."""
    from nibabel import orientations

    ours = source.affine(like.unit)
    theirs = like.affine()
    turn = orientations.io_orientation(np.linalg.pinv(theirs) @ ours)
    if np.isnan(turn).any():
        return values, False
    turned = ours @ orientations.inv_ornt_aff(turn, values.shape[:-4:-1])
    if not is_same_grid(turned, like):
        return values, False
    return orientations.apply_orientation(values.T, turn).T, True


def uncropped(values: Array, source: Source, like: Source) -> Array | None:
    """(t, z, y, x) of a part of the grid of `like`, in its place among zeros; else None."""
    relative = np.linalg.pinv(like.affine()) @ source.affine(like.unit)
    corner = relative[2::-1, 3].round().astype(int)
    expected = np.eye(4)
    expected[2::-1, 3] = corner
    is_inside = np.all((corner >= 0) & (corner + values.shape[1:] <= like.extent[1:]))
    if not (is_inside and np.allclose(relative, expected, atol=_OVERLAY / 50)):
        return None
    after = np.subtract(like.extent[1:], corner) - values.shape[1:]
    return np.pad(values, [(0, 0), *zip(corner, after, strict=True)])


def shifted(
    values: Array, visible: Array | None, corner: tuple[int, int], like: Source
) -> tuple[Array, Array]:
    """A map's pixels on the grid of `like`, in which its first lies at `corner` (y, x)."""
    there = []
    here = []
    for at, size, extent in zip(corner, values.shape[-2:], like.extent[2:], strict=True):
        start = max(at, 0)
        stop = min(at + size, extent)
        if start >= stop:
            raise FileProblem("it does not overlay the image; give a map of the same place")
        there.append(slice(start, stop))
        here.append(slice(start - at, stop - at))
    placed = np.zeros((len(values), *like.extent), values.dtype)
    covered = np.zeros(like.extent, bool)
    placed[:, :, :, *there] = values[:, :, :, *here]
    covered[:, :, *there] = True if visible is None else visible[:, :, *here]
    return placed, covered


def with_true_depth(source: Source) -> Source:
    """Where the axes are sheared, as by a gantry tilt, a step counts square to the earlier axes."""
    if "affine" not in source.geometry:
        return source
    columns = source.affine()[:3, :3]
    heights = np.abs(np.linalg.qr(columns)[1].diagonal())
    if np.allclose(heights, np.linalg.norm(columns, axis=0), rtol=1e-4):
        return source
    return replace(source, spacing={axis: heights["xyz".index(axis)] for axis in source.spacing})


def itk_geometry(steps: Array, origin: Array) -> dict[str, Array]:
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
    values = output.in_colors().values
    like = output.like
    affine = LPS_TO_RAS @ like.affine(unit)
    is_flat = like.size("z") == like.size("t") == 1 and not affine[2, [0, 1, 3]].any()
    ndim = 2 if is_flat and "z" not in like.axes else 3
    sizes = dict(zip("ctzyx", values.shape, strict=True))
    axes = "t" * (sizes["t"] > 1) + "zyx"[3 - ndim :] + "c" * (sizes["c"] > 1)
    data = from_canonical(values, axes, tuple(sizes[axis] for axis in axes))
    return np.ascontiguousarray(data), axes, affine[:ndim, :ndim].T, affine[:ndim, 3]
