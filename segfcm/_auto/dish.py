"""A Petri dish or a well in a picture: its round wall, and the floor inside that."""

import numpy as np

from segfcm._image.image import Array

_SIDE = 400  # pixels, at most, along the shorter side of the copy that is searched
_LEAST_SIDE = 160
_RADII = (0.25, 0.62)  # of the shorter side
_RAYS = 120
_OFF_ROUND = 0.05  # of the radius: how far a tilted dish's wall strays from the circle
_ALL_AROUND = 0.75  # of the rays, which have to meet the wall
_STEEP = 3  # times the floor's usual slope: the wall's slope along a ray
_ALIKE = 0.4  # of the slopes' variance near the wall, which all the rays have in common
_BOTH_WAYS = 0.4  # a wall rises and falls, while a specimen's outline is one step
_WALL = 0.2  # of the radius, within which further rings belong to the wall
_RING = 1.8  # times the floor's usual slope, on most rays: such a ring
_THINNEST_WALL = 0.02  # of the radius. An outline with no rings inside it is a specimen's own


def dish_floor(values: Array) -> Array | None:
    """The mask (y, x) of the floor in a picture (channels, y, x), if it has a walled dish."""
    from scipy import ndimage

    if min(values.shape[1:]) < _LEAST_SIDE:
        return None
    zoom = max(min(values.shape[1:]) / _SIDE, 1)
    gray = ndimage.gaussian_filter(values.mean(axis=0), 0.4 * zoom)
    gray = ndimage.gaussian_filter(ndimage.zoom(gray, 1 / zoom, order=1), 0.7)
    middle = _middle_of_rings(gray)
    angles = np.arange(_RAYS) * 2 * np.pi / _RAYS
    radii = np.arange(round(_RADII[1] * min(gray.shape)))
    places = middle[:, None, None] + np.array([np.sin(angles), np.cos(angles)])[..., None] * radii
    rays = ndimage.map_coordinates(gray, places, order=1, cval=np.nan)
    slopes = np.gradient(rays, axis=1)
    first = round(_RADII[0] * min(gray.shape))
    usual = np.nanmedian(np.abs(slopes[:, :first])) + 0.001 * np.ptp(gray)
    if (wall := _wall(slopes / (usual or 1), angles, first)) is None:
        return None
    outline, inner = wall
    y, x = np.indices(values.shape[1:]) + 0.5
    y = y * gray.shape[0] / values.shape[1] - 0.5 - middle[0]
    x = x * gray.shape[1] / values.shape[2] - 0.5 - middle[1]
    edge = np.interp(np.arctan2(y, x), angles, outline, period=2 * np.pi)
    return np.asarray(np.hypot(y, x) < inner * edge)


def _middle_of_rings(gray: Array) -> Array:
    """The place (y, x) at which most slopes point, from as far as a dish's wall may be."""
    from scipy.ndimage import gaussian_filter

    slopes = np.array(np.gradient(gray)).reshape(2, -1)
    sizes = np.hypot(*slopes)
    steep = np.flatnonzero(sizes > np.quantile(sizes, 0.85))[::2]
    places = np.array(np.unravel_index(steep, gray.shape))
    reach = np.arange(_RADII[0] * min(gray.shape), _RADII[1] * min(gray.shape), 2)
    votes = places[..., None] + (slopes[:, steep] / sizes[steep])[..., None] * np.r_[reach, -reach]
    y, x = np.rint(votes).astype(int).reshape(2, -1)
    is_inside = (y >= 0) & (y < gray.shape[0]) & (x >= 0) & (x < gray.shape[1])
    counts = np.bincount((y * gray.shape[1] + x)[is_inside], minlength=gray.size)
    counts = gaussian_filter(counts.reshape(gray.shape).astype(float), 3)
    return np.array(np.unravel_index(counts.argmax(), gray.shape), float)


def _wall(slopes: Array, angles: Array, first: int) -> tuple[Array, float] | None:
    """The wall's radius on each ray, and the share of that at which the floor begins.

    `slopes` (rays, radii) are in the floor's usual ones, and NaN outside the picture.
    """
    from scipy.ndimage import map_coordinates, maximum_filter1d

    known = np.abs(np.nan_to_num(slopes))
    strength = np.quantile(maximum_filter1d(known, 5, axis=1), 0.35, axis=0)
    radius = first + int(strength[first:].argmax())
    outline = np.full(len(angles), float(radius))
    waves = np.array([f(n * angles) for n in (1, 2) for f in (np.sin, np.cos)] + [0 * angles + 1])
    across = np.arange(-round(_WALL * radius), round(_WALL * radius) + 1)
    rows = np.arange(len(angles))[:, None] + 0 * across

    def along_outline(values: Array) -> Array:
        return np.asarray(map_coordinates(values, [rows, outline[:, None] + across], order=0))

    # Each ray is shifted to match the others, so that all the rings guide the outline together.
    for slack in (round(_OFF_ROUND * radius), 3, 2):
        strips = along_outline(np.sqrt(known))
        pattern = strips.mean(axis=0) - strips.mean()
        shifts = np.arange(-slack, slack + 1)
        best = shifts[np.argmax([strips @ np.roll(pattern, shift) for shift in shifts], axis=0)]
        outline += np.linalg.lstsq(waves.T, best, rcond=None)[0] @ waves
    strips = along_outline(known)
    is_seen = ~np.isnan(along_outline(slopes)[:, len(across) // 2])
    steepest = maximum_filter1d(strips, 5, axis=1)[is_seen, len(across) // 2]
    if is_seen.mean() < 0.5 or np.mean(steepest > _STEEP) < _ALL_AROUND:
        return None
    signed = np.nan_to_num(along_outline(slopes))[is_seen]
    signed = np.sign(signed) * np.sqrt(np.abs(signed))
    common = signed.mean(axis=0)
    is_alike = np.mean(np.square(common)) > _ALIKE * np.mean(np.square(signed))
    if not is_alike or min(common.max(), -common.min()) < _BOTH_WAYS * np.abs(common).max():
        return None
    profile = np.median(strips[is_seen], axis=0)
    is_peak = profile == maximum_filter1d(profile, 3)
    rings = across[is_peak & (profile > _RING * max(np.quantile(profile, 0.1), 1))]
    if not rings.size or np.ptp(rings) < _THINNEST_WALL * radius:
        return None
    return outline, float(1 + (rings.min() - 3) / outline.mean())
