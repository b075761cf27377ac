"""The presets: for each kind of image, a recipe of ordinary settings."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from segfcm._auto.colors import for_a_rare_color, for_stained_objects
from segfcm._auto.preconditions import Measures, has_lines, has_textures
from segfcm._fcm.starts import find_classes
from segfcm._image.image import Array
from segfcm._image.thumbnail import Scales
from segfcm._steps.background import Bright, Dark
from segfcm._steps.borders import BrightBorders, DarkBorders
from segfcm._steps.outliers import Specks
from segfcm._steps.ridges import BrightRidges, DarkRidges
from segfcm._steps.spots import Spots
from segfcm._steps.stains import DAB_DENSITY, Dab
from segfcm._steps.step import Cleanup, Correction, Filter, Transform
from segfcm._steps.texture import Texture
from segfcm._steps.transforms import (
    Chromaticity,
    Logarithm,
    LogColor,
    Mix,
    OpticalDensity,
    Saturate,
)

# Lengths are multiples of the objects' scale, unless they are said to be pixels.
_GLOW_BLUR = 0.035  # it evens out the grain within an object
_CLUMP_WINDOW = 4  # it passes over a clump of two or three
_DARK = 0.4  # of the range: a background is dark if the median lies below this

_GLOW_KNEE = 0.25  # of the range; a lower one would count each object's glow to it
_CHROMATIN_BLUR = 0.2
# An overlap of the classes. With less, no stroma lies between the objects and their background,
# and the cut that keeps stroma out would shrink the objects.
_CLEAR = 0.04
_LETTER_WINDOW = 8  # it passes over bold letters and blots
_LUMA = (0.299, 0.587, 0.114)  # in which a yellow highlight is nearly white
_COLOR_BLUR = 0.8  # pixels: cameras and JPEG record color more coarsely than brightness
_MUCH_SALT = 0.02  # of the pixels; a clipped texture has fewer lone extremes
_TISSUE = 0.1  # the optical density from which on a pixel counts as tissue


@dataclass(frozen=True)
class ImageSummary:
    """The sizes of an image's structures, a sample of its pixels (channels, n), and k.

    `channel_weights` bring channels in unlike units to one; there is just one if they share it.
    """

    scales: Scales
    pixels: Array
    classes: int
    channel_weights: tuple[float, ...] = (1.0,)
    impulse_share: float = 0.0
    is_volume: bool = False

    @property
    def channels(self) -> int:
        return len(self.pixels)

    def window(self, objects: float) -> int:
        """An odd window, so many times the objects' scale."""
        return max(round(objects * self.scales.objects), 7) | 1


@dataclass(frozen=True)
class Recipe:
    """The settings for one kind of image. Its defaults are those of `plain`.

    Attributes:
        smooths: Whether noise is smoothed as far as it calls for. Outliers are always removed.
        filters: Those that stand in for all that `auto` would choose.
        blur: The σ of a blur after the usual filters, which evens out the objects' own texture.

        borders: What moves the borders after solving.
        rare_objects: Whether the objects may be so rare that k-means splits their background.
        centers: Fixed ones, in the units of its transforms.
        is_penalized: Whether the spatial penalty may be used, which costs the smallest objects.
        order: Which class gets label 1 when the preset is named.
        is_candidate: Whether `auto` tries it on this image. It can be named all the same.
    """

    smooths: bool = True
    filters: tuple[Filter, ...] = ()
    blur: float = 0.0

    transform: tuple[Transform, ...] = ()
    bias: tuple[Correction, ...] | Literal["auto"] = "auto"
    borders: tuple[Cleanup, ...] = ()
    class_spread: str = "equal"
    class_size: str = "equal"
    rare_objects: bool = False
    centers: tuple[tuple[float, ...], ...] = ()
    is_penalized: bool = True
    order: str | None = None
    is_candidate: bool = True


@dataclass(frozen=True)
class Preset:
    """`recipe` gives None for an image on which the preset cannot work.

    Attributes:
        kind: The images that it is for, in words.
        classes: k, unless that is given. With None, the classes are counted.
        has_pages: Whether each page of a TIFF file is an image of its own.
        has_wide_tiles: Whether its steps count in the estimate of memory.
        has_fixed_classes: Whether its centers are the same in every image.
        has_light_background: Whether an image in which nothing was found is its lightest class.
        sign_of_objects: 1 if they are brighter than their background, and −1 if darker.
        precondition: The points that a trial gains or loses for having what the preset looks for.
        told_apart_by: What its classes differ in, where that is not their brightness.
    """

    name: str
    kind: str
    recipe: Callable[[ImageSummary], Recipe | None]
    classes: int | None = 2
    has_pages: bool = False
    has_wide_tiles: bool = False
    has_fixed_classes: bool = False
    has_light_background: bool = False
    sign_of_objects: int = 0
    precondition: Callable[[Array, Measures], float] = lambda *_: 0
    told_apart_by: Literal["hue", "grain"] | None = None


def _fluorescence(summary: ImageSummary) -> Recipe:
    """Two classes are cut in the sum of all dyes. More may be the dyes themselves."""
    summed = summary.channels > 1 and summary.classes == 2
    mix = (Mix(summary.channel_weights),) if summed else ()
    low, middle, high = np.quantile(summary.pixels.mean(axis=0), (0.02, 0.5, 0.98))
    return Recipe(
        blur=_GLOW_BLUR * summary.scales.objects,
        borders=(BrightBorders.at_scale(summary.scales.objects),),
        transform=(*mix, Logarithm(knee_share=_GLOW_KNEE, for_sparse_objects=True)),
        bias=(Bright(least_window=summary.window(_CLUMP_WINDOW)),),
        class_spread="half",
        class_size="own",
        is_candidate=middle - low < _DARK * (high - low),
    )


def _spots(summary: ImageSummary) -> Recipe | None:
    """The cut is fixed, so that an image may have none. To `auto`, spots would look like dirt."""
    if summary.classes != 2:
        return None
    return Recipe(
        filters=(Specks(),),
        transform=(Spots(),),
        bias=(),
        centers=((0,), (2,)),
        order="given",
        is_penalized=False,
        is_candidate=False,
    )


def _stain(summary: ImageSummary) -> Recipe:
    """Two classes are cut in one channel. More may be several stains, which need all channels."""
    blur = _CHROMATIN_BLUR * summary.scales.objects
    has_color = bool(np.ptp(summary.pixels, axis=0).any())
    if summary.classes > 2:
        return Recipe(blur=blur / 2, transform=(OpticalDensity(),), bias=(), is_candidate=has_color)
    gray = summary.pixels.mean(axis=0, keepdims=True)
    is_clear = find_classes((gray / (np.ptp(gray) or 1)).astype(np.float32), 2).overlap < _CLEAR
    return Recipe(
        blur=blur,
        borders=(DarkBorders.at_scale(summary.scales.objects),) if is_clear else (),
        transform=for_stained_objects(summary.pixels),
        bias=(),
        class_spread="half",
        class_size="half",
        is_candidate=has_color,
    )


def _page(summary: ImageSummary) -> Recipe:
    """More than two classes may be inks of several colors, so they keep their channels."""
    brightness = summary.pixels.mean(axis=0)
    is_negative = summary.scales.skew > 0 and brightness.mean() > np.median(brightness)
    background = Bright if is_negative else Dark
    to_gray = summary.channels == 3 and summary.classes == 2
    return Recipe(
        transform=(Mix(_LUMA),) if to_gray else (),
        bias=(background(spare_window=summary.window(_LETTER_WINDOW)),),
        rare_objects=True,
        is_candidate=not summary.is_volume,
    )


def _color(summary: ImageSummary) -> Recipe | None:
    """Two colors lie along one axis. There is no recipe for a gray image."""
    if summary.channels < 2:
        return None
    if summary.classes > 2:  # with equal sizes, the spare classes would split the largest
        return Recipe(
            blur=_COLOR_BLUR,
            transform=(LogColor(),),
            bias=(),
            class_spread="half",
            class_size="own",
        )
    if transform := for_a_rare_color(summary.pixels):
        return Recipe(blur=_COLOR_BLUR, transform=transform, bias=())
    return Recipe(
        blur=_COLOR_BLUR,
        transform=(Chromaticity(), Mix()),
        bias=(),
        class_spread="half",
        class_size="half",
    )


def _lines(summary: ImageSummary) -> Recipe:
    """Lines are rare, so their class has its own size; an equal one would halve the texture."""
    ridges = DarkRidges if summary.scales.skew <= 0 else BrightRidges
    return Recipe(
        smooths=False,
        transform=(ridges.at_scale(summary.scales.lines), Saturate()),
        bias=(),
        class_size="own",
    )


def _texture(summary: ImageSummary) -> Recipe:
    """What is left of salt and pepper is no texture."""
    return Recipe(
        smooths=False,
        transform=(Texture(),),
        bias=(),
        order="smoothest",
        is_candidate=summary.impulse_share < _MUCH_SALT,
    )


def _ihc(summary: ImageSummary) -> Recipe | None:
    """The classes are fixed, so that a slide may lack any of them."""
    if summary.channels != 3 or summary.classes != 3:
        return None
    tissue = 2 * _TISSUE
    dab = 2 * DAB_DENSITY
    return Recipe(
        blur=0.5,
        transform=(Dab(), Saturate((tissue, dab))),
        bias=(),
        centers=((0, 0), (tissue, 0), (tissue, dab)),
        order="given",
        is_candidate=False,  # its labels name stains, which only the user can know of
    )


PLAIN = Preset("plain", "classes that are levels of brightness or color", lambda _: Recipe(), None)
_OTHERS = (
    Preset(
        "color", "classes that differ in color more than in brightness", _color, told_apart_by="hue"
    ),
    Preset(
        "fluorescence",
        "bright objects of unequal brightness on a dark background",
        _fluorescence,
        sign_of_objects=1,
    ),
    Preset(
        "ihc",
        "color slides with three classes: glass, counterstain and DAB",
        _ihc,
        3,
        has_fixed_classes=True,
        has_light_background=True,
    ),
    Preset(
        "lines",
        "thin lines on a textured background",
        _lines,
        has_wide_tiles=True,
        precondition=has_lines,
    ),
    Preset(
        "page", "thin strokes on uneven paper", _page, has_pages=True, has_light_background=True
    ),
    Preset(
        "spots", "two classes: small bright spots, and all else", _spots, has_fixed_classes=True
    ),
    Preset(
        "stain",
        "densely stained objects in paler tissue",
        _stain,
        has_light_background=True,
        sign_of_objects=-1,
    ),
    Preset(
        "texture",
        "classes that differ in texture",
        _texture,
        has_wide_tiles=True,
        precondition=has_textures,
        told_apart_by="grain",
    ),
)
BY_NAME = {preset.name: preset for preset in (PLAIN, *_OTHERS)}


def preset_of(name: str | None) -> Preset:
    """`plain` stands in for none, and for one that is not yet chosen."""
    return BY_NAME.get(name or "", PLAIN)
