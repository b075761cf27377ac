"""Which mix of an image's colors shows its two classes. Pixels are (channels, n), as read."""

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.working import working_copy
from segfcm._steps.step import FitContext, Transform, per_channel_numbers, readable_numbers
from segfcm._steps.transforms import Chromaticity, Logarithm, Mix
from segfcm._text import rounded

_STAIN_KNEE = 0.05  # of the range: the darkest nuclei then lie as far from the rest as the palest
_DENSEST = 0.85  # the quantile of density above which pixels are taken to be objects
_STAINED = 0.4  # a density, as a natural logarithm, that tissue without nuclei does not reach
_BROWN = 0.95  # DAB absorbs at least this much blue for its green; blood and eosin absorb less
_BLUE = 1.3  # hematoxylin absorbs at least this much red for its blue
_FEWEST = 0.003  # of the pixels, for a color to be a class

_ANGLES = 18  # axes that are tried in the plane of the colors
_APART = 5  # deviations between two classes that hardly overlap
_MOST_RARE = 0.1  # of the pixels; a commoner color lies on the principal axis anyway
_VALLEY = 1.5  # times the rare color's density, midway to the common one; a tail has more


def for_stained_objects(pixels: Array) -> tuple[Transform, ...]:
    """The logarithm of the channel that the objects absorb most, compared with the rest."""
    logarithm = Logarithm(knee_share=_STAIN_KNEE)
    if len(pixels) == 1:
        return (logarithm,)
    light = pixels - min(pixels.min(), 0)
    white = np.quantile(light, 0.999, axis=1, keepdims=True) + 1e-300
    density = np.log(1.02) - np.log(np.minimum(light / white, 1) + 0.02)
    if (is_paler := _beside_brown(density)) is not None:
        # Both stains absorb red. The range is that of the paler one, so the darker one joins it.
        low, high = np.quantile(pixels[0, is_paler], (0.01, 0.99))
        knee = [_STAIN_KNEE * (high - low)]
        zero = readable_numbers([low], knee)
        return Mix((1, 0, 0)), Logarithm(zero, readable_numbers(knee, knee))
    dense = density.mean(axis=0) >= np.quantile(density.mean(axis=0), _DENSEST)
    ratios = density[:, dense].mean(axis=1) / (density.mean(axis=1) + 1e-9)
    return Mix(tuple(np.eye(len(pixels))[ratios.argmax()].tolist())), logarithm


def _beside_brown(density: Array) -> Array | None:
    """Which pixels are not brown, if there are both brown objects and blue ones."""
    if len(density) != 3:
        return None
    red, green, blue = density
    is_brown = (blue > red) & (blue > _BROWN * green) & (red > _STAINED)
    if not _FEWEST < is_brown.mean() < 0.5:
        return None
    is_blue = (red > _BLUE * blue) & (red > max(_STAINED, 2 * np.median(red[~is_brown])))
    return ~is_brown if is_blue.mean() > _FEWEST else None


def for_a_rare_color(pixels: Array) -> tuple[Transform, ...] | None:
    """The axis along which a rare color lies clearly apart from all the others, if one does.

    A rare color adds little variance, so the principal axis follows the shades of the common one.
    """
    image = working_copy(Image(pixels[:, None, None, None]))
    chromaticity = Chromaticity().fit(image, FitContext(2))
    colors = chromaticity.apply(image).flat.astype(float)
    colors -= colors.mean(axis=1, keepdims=True)
    plane = np.linalg.eigh(colors @ colors.T)[1].T[-2:]
    angles = np.arange(_ANGLES) * np.pi / _ANGLES
    axes = np.c_[np.cos(angles), np.sin(angles)] @ plane
    gaps, shares = np.transpose([_clearest_cut(line) for line in axes @ colors])
    best = int(gaps.argmax())
    if gaps[best] < _APART or shares[best] > _MOST_RARE:
        return None
    axis = axes[best] * np.sign(axes[best, np.abs(axes[best]).argmax()])
    return chromaticity, Mix(per_channel_numbers(map(rounded, axis)))


def _clearest_cut(values: Array) -> tuple[float, float]:
    """How many deviations lie between two classes of numbers, and the smaller one's share.

    The cut has the shortest description, after Kittler and Illingworth. A mere tail gets no gap.
    """
    ordered = np.sort(values)
    shares = np.arange(1, len(ordered)) / len(ordered)
    lower = np.cumsum(ordered)[:-1] / len(ordered) / shares
    upper = (ordered.mean() - shares * lower) / (1 - shares)
    within = np.maximum(ordered.var() - np.square(upper - lower) * shares * (1 - shares), 1e-30)
    lengths = np.log(within) / 2 - shares * np.log(shares) - (1 - shares) * np.log1p(-shares)
    smaller = np.minimum(shares, 1 - shares)
    if not (is_allowed := smaller > _FEWEST).any():
        return 0.0, 0.0
    best = np.where(is_allowed, lengths, np.inf).argmin()
    along = (ordered - lower[best]) / (upper[best] - lower[best] or 1)
    near_lower, midway, near_upper = (np.sum(abs(along - at) < 0.2) for at in (0, 0.5, 1))
    if midway > _VALLEY * min(near_lower, near_upper):
        return 0.0, 0.0
    return (upper[best] - lower[best]) / within[best] ** 0.5, smaller[best]
