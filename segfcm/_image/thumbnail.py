"""The sampler of small pictures, and what they show: whether there are objects, and how large."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from itertools import pairwise, takewhile

import numpy as np

from segfcm._image.blocks import scattered_boxes
from segfcm._image.image import Array, Image, Placement
from segfcm._image.local import extreme, gaussian_kernels, weighted_mean
from segfcm._image.pixels import affordable, sample_pixels, values_at
from segfcm._image.tiles import cell_means
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Byte1D, Byte3D, Float2D, Float4D, Index1D
from segfcm._threads import parallel_map

_MOST_TAPS = 4  # along each axis, for one reduced pixel; more would only remove more noise


_PIXELS_IN_OCTAVE = 40_000
_SMALLEST_SIDE, _FEWEST_PIXELS = 12, 100  # an octave with less shows nothing but its edges
_BLURS = (1, 1, 2**0.5, 2)  # one after the other, they give σ = 1, √2, 2 and 2√2
_FINEST = 2**0.25  # the scale of the first band
_OF_DIAMETER = 0.4  # the scale of a round object
_KNEE = 0.25  # of the range; beyond it values are compressed, so that a few cannot set the scale
_LEVELED_OFF = np.log(1.08)  # growth of the energy in half an octave, at the objects' scale
_MINOR_PEAK = 1.0  # in log energy below the highest band: such a peak is only texture
_NOISE_FALL = -0.15  # a slower fall from the finest band on means objects of about one pixel
_OUTLIER = 6  # in root mean squares; a glint must not count as much as a line
_SKEW_VARIANCE = 6 * 4  # that of n independent samples is 6/n, and about four are alike
_RIM = 3  # pixels of an octave
_LINE_BANDS = 7  # up to a scale of 10 pixels; what is wider is no line


_PIXELS, _FEWEST_DIFFERENCES = 128 * 128, 60
_MOST_GROWTH, _BY_CHANCE = 1.1, 4  # over what white noise leaves; and more, by 1/√differences
_ROUNDING = 1e-4  # of the range


OVERVIEW_PIXELS = 1 << 21  # at most, in the copy in which the specimen is found


def picture_axes(image: Image) -> tuple[int, ...]:
    """Of (frames, z, y, x): the axis across which a volume is sliced, then the two finest."""
    across = 1 + int(np.argmax(image.relative_spacing))
    return across, *(axis for axis in (1, 2, 3) if axis != across)


def picture_shape(image: Image) -> tuple[int, ...]:
    return tuple(image.shape[axis] for axis in picture_axes(image)[1:])


def fitting_factor(image: Image, budget: int) -> int:
    """The least reduction at which one whole picture has at most `budget` pixels."""
    return math.ceil((math.prod(picture_shape(image)) / budget) ** 0.5)


def reduced(image: Image, factor: int, budget: int, blocks_across: int = 3) -> Image:
    """A working copy's pictures with `factor` times as large pixels, about `budget` in all.

    If all of them would have more, its frames are blocks from all over them.
    """
    return Viewport(image, factor, budget, blocks_across).averaged(image)


class Viewport:
    """Which pixels make an image's small copy. A flipped image gives nearly the flipped copy."""

    def __init__(self, image: Image, factor: int, budget: int, blocks_across: int = 3) -> None:
        axes = (0, *picture_axes(image))
        lengths = picture_shape(image)
        factors = [min(factor, size) for size in lengths]
        sides = [size // f for size, f in zip(lengths, factors, strict=True)]
        slices = image.shape[axes[1]]
        side = max(sides)
        pictures = image.shape[0] * slices
        if pictures * math.prod(sides) > budget and math.prod(sides) > budget / min(
            pictures, blocks_across
        ):
            side = int(budget**0.5 / blocks_across)
        boxes = scattered_boxes((pictures, 1, *sides), budget, side)
        corners = np.array([(*divmod(b[0].start, slices), b[2].start, b[3].start) for b in boxes])
        strides = np.cumprod((1, *image.shape[:0:-1]))[::-1][list(axes)]
        self._steps = strides[2:] * factors
        margin = np.remainder(lengths, factors) // 2 @ strides[2:]
        self._starts = corners @ [*strides[:2], *self._steps] + margin
        rows, columns = (
            np.linspace(0, f - 1, min(f, _MOST_TAPS)).round().astype(int) for f in factors
        )
        self._taps = np.add.outer(rows * strides[2], columns * strides[3]).ravel()
        self._middle = np.floor_divide(factors, 2) @ strides[2:]
        self.shape = (len(boxes), 1, *(min(side, length) for length in sides))
        self._spacing = tuple(image.spacing[axis - 1] for axis in axes[2:])
        is_whole = len(boxes) == pictures == 1
        self._placement = None if is_whole else Placement(corners[:, 1:], (slices, *sides))

    def averaged(self, image: Image) -> Image:
        """The small copy of a working copy."""
        values = np.zeros((image.channels, *self.shape), np.float32)
        inside = np.ones(self.shape, bool)
        mask = np.empty(0, bool) if image.mask is None else image.mask.ravel()
        flat = np.ascontiguousarray(image.flat)
        out = (values[:, :, 0], inside[:, 0].view(np.uint8))
        _average(flat, mask.view(np.uint8), self._starts, self._taps, self._steps, *out)
        spacing = (max(self._spacing), *self._spacing)
        found = replace(image.with_values(values), layers={}, spacing=spacing, ndim=2)
        return replace(found, placement=self._placement).within(None if inside.all() else inside)

    def picked(self, values: Array) -> Array:
        """The middle pixels of (channels, frames, z, y, x), for labels and other types."""
        rows, columns = (
            np.arange(n) * step for n, step in zip(self.shape[2:], self._steps, strict=True)
        )
        places = self._starts[:, None, None, None] + self._middle + rows[:, None] + columns
        return values_at(values, places.ravel()).reshape(len(values), *places.shape)


@compiled
def _average(
    flat: Float2D,
    mask: Byte1D,
    starts: Index1D,
    taps: Index1D,
    steps: Index1D,
    out: Float4D,
    inside: Byte3D,
) -> None:
    """Each pixel of `out` (channels, blocks, y, x) is the mean at its taps; 0 if one is masked."""
    share = np.float32(1 / taps.size)
    for block in range(starts.size):
        for y in range(out.shape[2]):
            first = starts[block] + y * steps[0]
            kept = inside[block, y]
            for tap in taps[: taps.size if mask.size else 0]:
                for x in range(kept.size):
                    kept[x] &= mask[first + tap + x * steps[1]]
            for channel in range(flat.shape[0]):
                row = out[channel, block, y]
                for tap in taps:
                    source = flat[channel, first + tap :]
                    for x in range(row.size):
                        row[x] += source[x * steps[1]]
                for x in range(row.size):
                    row[x] *= share * kept[x]


@dataclass(frozen=True)
class Scales:
    """Lengths in the finest pixels.

    Attributes:
        objects: About the radius of round objects, or the width of strokes.
        lines: The least σ of a blur at which lines stand out from the grain around them.
        skew: Of the band in which thin things stand out most; negative if they are dark.
    """

    objects: float
    lines: float
    skew: float

    @classmethod
    def median(cls, each: Sequence["Scales"]) -> "Scales":
        return cls(*np.median([astuple(scales) for scales in each], axis=0).tolist())

    def for_size(self, diameter: float | None) -> "Scales":
        """With the scale that objects of this diameter have, if it is known."""
        return replace(self, objects=max(_OF_DIAMETER * diameter, _FINEST)) if diameter else self

    def reduced(self, factor: float) -> "Scales":
        return replace(self, objects=self.objects / factor, lines=self.lines / factor)


def measure_scales(image: Image) -> Scales:
    """Of a working copy. A volume is measured on its slices."""
    low, middle, high = np.quantile(sample_pixels(image, 4096).mean(axis=0), (0.01, 0.5, 0.99))
    knee = np.float32(_KNEE * (high - low) or 1)

    corner = (
        image.values[:, 0, image.shape[1] // 2, [0, 0, -1, -1], [0, -1, 0, -1]].mean(axis=0).max()
    )
    has_surround = image.mask is None and middle - corner > (high - low) / 2 and not image.placement

    def bands_of(level: int) -> list[Array]:
        octave = reduced(image, 1 << level, _PIXELS_IN_OCTAVE)
        if has_surround:  # the rim of a field of view would outweigh all that is in it
            darkest = extreme(octave.values.mean(axis=0), None, False, (0, _RIM, _RIM))
            octave = octave.within(darkest > corner + (middle - corner) / 4)
        if octave.count < _FEWEST_PIXELS:
            return []
        return _bands(octave, np.arcsinh((octave.values.mean(axis=0) - np.float32(middle)) / knee))

    levels = range((max(picture_shape(image)) // _SMALLEST_SIDE).bit_length())
    slopes = list[float]()
    skews = list[float]()
    for bands in takewhile(bool, parallel_map(bands_of, levels)):
        energies = [np.sqrt(np.mean(np.square(band))) + 1e-9 for band in bands]
        slopes += np.diff(np.log(energies)).tolist()
        skews += map(_skew, bands[:2], energies)
    if not slopes:
        return Scales(_FINEST, _FINEST, 0.0)
    return Scales(_first_peak(np.array(slopes)), *_line_scale(np.array(skews[:_LINE_BANDS])))


def _bands(octave: Image, values: Array) -> list[Array]:
    """Three differences of Gaussians, at every other pixel inside the mask."""
    mask = octave.mask
    blurred = []
    for sigma in _BLURS:
        values = values if mask is None else values * mask
        values = weighted_mean(values, mask, gaussian_kernels(sigma, octave.relative_spacing))
        seen = values[..., ::2, ::2]
        blurred.append(seen if mask is None else seen[mask[..., ::2, ::2]])
    return [fine - coarse for fine, coarse in pairwise(blurred)]


def _skew(band: Array, energy: float) -> float:
    """Less what chance alone would give, which is much in the few pixels of a coarse band."""
    standard = np.clip((band - band.mean()) / energy, -_OUTLIER, _OUTLIER)
    skew = float(np.mean(standard * standard * standard))
    return math.copysign(max(abs(skew) - (_SKEW_VARIANCE / band.size) ** 0.5, 0), skew)


def _scale_of(band: float) -> float:
    return float(_FINEST * 2 ** (band / 2))


def _first_peak(slopes: Array) -> float:
    """The first scale at which the energy has risen and levels off. Noise falls from the start."""
    energy = np.r_[0, np.cumsum(slopes)]
    rise = slopes - _LEVELED_OFF
    if _NOISE_FALL < rise[0] <= 0 and energy.max() < _MINOR_PEAK / 2:
        return _FINEST
    for band in range(1, len(rise)):
        if rise[band - 1] > 0 >= rise[band] and energy[band] > energy.max() - _MINOR_PEAK:
            return _scale_of(band - 0.5 + rise[band - 1] / (rise[band - 1] - rise[band]))
    return _scale_of(energy.argmax())


def _line_scale(skews: Array) -> tuple[float, float]:
    """The scale at which the skew first reaches half its extreme, and that extreme."""
    extreme = float(skews[np.abs(skews).argmax()])
    reached = np.maximum.accumulate(skews / (extreme or 1))
    return _scale_of(np.interp(0.5, reached, range(len(skews)))), extreme


def has_structure(image: Image) -> bool:
    """Of a working copy. True too if it is too small to tell.

    Fourth differences do not see haze. Those of white noise shrink in a known way when pixels are
    averaged, and those of an edge do not.
    """
    budget = affordable(_PIXELS, image.channels)
    fine = _differences(_values(reduced(image, 1, budget)))
    if fine.size < _FEWEST_DIFFERENCES:
        return True
    noise = np.sqrt(np.mean(fine**2)) + _ROUNDING * np.ptp(image.limits)
    verdicts = []
    for factor in {4, max(fitting_factor(image, budget), 4)}:
        values = _values(reduced(image, factor, budget))  # means of 4×4 pixels, whatever the factor
        for side in (4, 8, 16):
            if (found := _differences(values)).size >= _FEWEST_DIFFERENCES * image.channels:
                most = _MOST_GROWTH + _BY_CHANCE / (found.size / image.channels) ** 0.5
                verdicts.append(side * np.sqrt(np.mean(found**2)) > most * noise)
            height, width = values.shape[-2:]
            values = cell_means(values[..., : height & ~1, : width & ~1], (1, 2, 2))
    return not verdicts or any(verdicts)


def _values(picture: Image) -> Array:
    values = picture.values.astype(float)
    return values if picture.mask is None else np.where(picture.mask, values, np.nan)


def _differences(values: Array) -> Array:
    found = np.concatenate([np.diff(values, 4, axis).ravel() for axis in (-1, -2)])
    return found[~np.isnan(found)]


def overview_strides(extent: Sequence[int], budget: int = OVERVIEW_PIXELS) -> tuple[int, ...]:
    """Strides along z, y and x that leave at most `budget` pixels, and much of a short axis."""
    strides = [1, 1, 1]
    while math.prod(lengths := [-(-n // s) for n, s in zip(extent, strides, strict=True)]) > budget:
        strides[int(np.argmax(lengths))] += 1
    return tuple(strides)


def overview(image: Image, budget: int = OVERVIEW_PIXELS) -> tuple[Array, tuple[int, ...]]:
    """The first frame's pixels (channels, z, y, x) at its `overview_strides`, and those."""
    strides = overview_strides(image.shape[1:], budget)
    return image.values[:, 0, :: strides[0], :: strides[1], :: strides[2]], strides
