"""What a format's reader returns and its writer takes. `Source.read` is the one way to pixels."""

import json
import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import IO, Any

import numpy as np

from segfcm._io.options import is_length, is_print_resolution, is_screen_resolution, unit_factor
from segfcm._text import plural

Array = np.ndarray
CANONICAL = "ctzyx"
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # from the axes of DICOM and ITK to NIfTI's, and back
STAMP = "segfcm output"  # in the metadata of the files that segfcm derives from an input
STAMP_VERSION = 4
GIVEN = "--spacing"
BARE_RESOLUTION = "a bare resolution tag"
PRINT_RESOLUTION = "a resolution that may be only for printing"
SCANNER = "the scanner's resolution"
UNKNOWN_MAP_UNIT = "a map whose unit is degrees, or is not named"
_UNSUPPORTED = r"(?i)not supported|unsupported|not implemented|requires the|plugin"
_SCANNERS = re.compile(  # of documents and film; many microscopes have "scan" in their names too
    r"(?i)\bscanner\b|(cano|vue|cool|wia|epson |image )scan\b|scan(jet|snap|maker|gear)"
    r"|perfection|expression|\blide\b|silverfast|xsane|simple.scan|naps2|twain|plustek|\bfi-\d"
)
MAKER_TAGS = (271, 272, 305)  # TIFF's and EXIF's Make, Model and Software
_TIFF_ORIENTATION = 274


class FileProblem(ValueError):
    """What is wrong with a file, and the way out. Whoever reports it adds the input's name."""


@contextmanager
def decoding() -> Iterator[None]:
    """Turn whatever a library raises at a bad file into a `FileProblem`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileProblem, MemoryError):
        raise
    except FileNotFoundError as error:
        name = "it" if error.filename is None else Path(error.filename).name
        raise FileProblem(f"{name} does not exist; check the path") from None
    except PermissionError:
        raise FileProblem("it may not be read; check its permissions") from None
    except Exception as error:
        detail = " ".join(str(error).split())[:100]
        detail = "its header is broken" if "cannot identify" in detail else detail
        if isinstance(error, NotImplementedError) or re.search(_UNSUPPORTED, detail):
            raise FileProblem(
                f"it uses what segfcm cannot read ({detail}); save it as plain TIFF or NIfTI"
            ) from None
        raise FileProblem(
            f"it is damaged or cut short ({detail or type(error).__name__}); copy or save it again"
        ) from None


def as_stored(values: Array) -> tuple[Array, Array | None]:
    return values, None


@dataclass(frozen=True)
class Source:
    """An image file whose header has been read.

    Attributes:
        axes: One of c, t, z, y, x for each axis of `shape`. Several axes may be c, or t.
        load: Decodes all the pixels, in the file's order.
        lazy: Opens them as something that can be sliced without decoding the rest.
        decode: From stored values (c, t, z, y, x) to features, and the visible pixels or None.
        guess: Why the axes are a guess, if they are.
        spacing: The pixel's size along those of z, y and x where the file gives it, in `unit`.
        size_origin: Where that came from, in words.
        geometry: What the writers carry over, such as an affine or GeoTIFF tags.
        record: The text of the result that segfcm stored in its own label map.
        palette: If its colors come from a table: that, and the same file read as indices into it.
        alphas: The channels that are no features, but say which pixels can be seen.
        mask: A further image in the file that says so.
        chosen: The features to keep, if not all.
        lossy: Whether it is compressed as JPEG is, which is no way to store classes.
        files: The other files that hold its pixels.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    load: Callable[[], Array]
    lazy: Callable[[], Any] | None = None
    decode: Callable[[Array], tuple[Array, Array | None]] = as_stored
    guess: str | None = None
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    record: str | None = None
    palette: "tuple[Array, Source] | None" = None
    alphas: tuple[int, ...] = ()
    mask: "Source | None" = None
    channel_names: tuple[str, ...] = ()
    chosen: tuple[int, ...] = ()
    lossy: bool = False
    files: tuple[Path, ...] = ()
    size_origin: str = "the file's header"

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise FileProblem(f"it holds {self.dtype} values; save it with real numbers")
        if not math.prod(self.shape):
            raise FileProblem(f"it has no pixels (its shape is {self.shape}); save it again")
        sound = {axis: float(size) for axis, size in self.spacing.items() if 0 < size < math.inf}
        object.__setattr__(self, "spacing", sound)

    def read(self, box: tuple[slice, ...] | None = None) -> tuple[Array, Array | None]:
        """Features (c, t, z, y, x) of a box (t, z, y, x) or of all, and which pixels are visible.

        The second is None if all are. A file that is not `lazy` is decoded once for all its boxes.
        """
        with decoding():
            values, visible = self._features(box)
        if self.chosen:
            if max(self.chosen) >= len(values):
                has = plural(len(values), "channel")
                raise FileProblem(f"it has {has}, and no {max(self.chosen) + 1}; check --channels")
            values = values[list(self.chosen)]
        return values, None if visible is None or visible.all() else visible

    def _features(self, box: tuple[slice, ...] | None) -> tuple[Array, Array | None]:
        stored = self.load() if box is None else self._sliceable[self.index(box, self.axes)]
        values = to_canonical(np.asarray(stored), self.axes)
        shown = []
        if self.alphas:
            shown.append(values[self.alphas[0]] != 0)
            values = np.delete(values, self.alphas, axis=0)
        if self.mask:
            shown.append(self.mask.read(box)[0][0] != 0)
        values, visible = self.decode(values)
        shown += [] if visible is None else [visible]
        return values, reduce(np.logical_and, shown) if shown else None

    @cached_property
    def _sliceable(self) -> Any:
        return (self.lazy or self.load)()

    def index(self, box: tuple[slice, ...], axes: str) -> tuple[slice, ...]:
        """A box (t, z, y, x) as an index for an array with these axes."""
        if any(self.axes.count(letter) > 1 for letter in "tzyx"):
            raise FileProblem("several of its axes are time; name them with --axes")
        return tuple(slice(None) if axis == "c" else box["tzyx".index(axis)] for axis in axes)

    def size(self, letter: str) -> int:
        return math.prod(n for n, axis in zip(self.shape, self.axes, strict=True) if axis == letter)

    @property
    def extent(self) -> tuple[int, ...]:
        """(t, z, y, x)"""
        return tuple(self.size(letter) for letter in CANONICAL[1:])

    @property
    def ndim(self) -> int:
        """3 for a volume, 2 for a picture."""
        return 3 if self.size("z") > 1 else 2

    @property
    def label_axes(self) -> str:
        return self.axes.replace("c", "")

    @property
    def label_shape(self) -> tuple[int, ...]:
        return tuple(n for n, axis in zip(self.shape, self.axes, strict=True) if axis != "c")

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing (z, y, x); an unknown one is taken to be the finest known."""
        return tuple(self.spacing.get(a, min(self.spacing.values(), default=1.0)) for a in "zyx")

    @property
    def spanned_axes(self) -> str:
        """Those of z, y and x that its pixels fill. A single plane has two, however it lies."""
        long = "".join(axis for axis in "zyx" if self.size(axis) > 1)
        return long if len(long) == 2 else "zyx"[3 - self.ndim :]

    @property
    def pixel_size(self) -> tuple[float, str] | None:
        """A pixel's area, or a voxel's volume, with its unit, if the file gives it."""
        axes = self.spanned_axes
        if not self.unit or not set(axes) <= self.spacing.keys():
            return None
        return math.prod(self.basis.diagonal().tolist()), f"{self.unit}^{len(axes)}"

    @property
    def basis(self) -> Array:
        """A column for each of the `spanned_axes`: one pixel's step, in square coordinates."""
        axes = self.spanned_axes
        upright = np.diag([self.steps["zyx".index(axis)] for axis in axes])
        if "affine" not in self.geometry:
            return upright
        columns = self.affine()[:3, ["xyz".index(axis) for axis in axes[::-1]]]
        square = np.linalg.qr(columns)[1]
        square = (square * np.sign(square.diagonal())[:, None])[::-1, ::-1]
        is_sheared = not np.allclose(square.diagonal(), np.linalg.norm(square, axis=0), rtol=1e-4)
        return square if is_sheared else upright

    @property
    def size_in_words(self) -> str | None:
        """Which pixel size is used, and where it came from. None if there is none to speak of."""
        if self.size_origin == PRINT_RESOLUTION and "x" in self.spacing:
            return (
                f"Its {25.4 / self.spacing['x']:.0f} dpi may be only for printing, so sizes are in "
                f"pixels; if it is a scan, give --spacing {1000 * self.spacing['x']:.4g}um."
            )
        if self.size_origin == UNKNOWN_MAP_UNIT:
            return (
                f"A pixel is of no known size, from {UNKNOWN_MAP_UNIT}; for areas, give --spacing."
            )
        if not (self.unit and set(self.spanned_axes[-2:]) <= self.spacing.keys()):
            return None
        axes = [axis for axis in self.spanned_axes if axis in self.spacing]
        sizes = " x ".join(f"{self.spacing[axis]:.4g}" for axis in axes)
        noun = "voxel" if len(axes) == 3 else "pixel"
        said = f"A {noun} is {sizes} {self.unit}, from {self.size_origin}"
        if not self.pixel_size:
            said += ". Nothing gives the depth, so there are no volumes until --spacing Z,Y,X does"
        if self.has_bare_resolution:
            said += "; if that is not the specimen's scale, use --spacing none"
        return f"{said}."

    def time_in_words(self, frames: int) -> str | None:
        """What a class's size means, if it is over so many time points."""
        said = f"A class's size is that of one time point, as the mean over all {frames}."
        return said if self.pixel_size and frames > 1 else None

    @cached_property
    def stamp(self) -> dict[str, Any]:
        """What segfcm stored in its own file, in any version; empty for other files."""
        try:
            found = json.loads(self.record or "")
        except ValueError:
            return {}
        is_known = isinstance(found, dict) and found.get("version") in range(1, STAMP_VERSION + 1)
        return found if is_known else {}

    @property
    def has_bare_resolution(self) -> bool:
        """Whether its pixel size may be a mere default."""
        return self.size_origin == BARE_RESOLUTION

    @property
    def is_map(self) -> bool:
        """Whether it has GeoTIFF's tags."""
        return any(tag[0] != _TIFF_ORIENTATION for tag in self.geometry.get("tiff_tags", ()))

    @property
    def has_gray_palette(self) -> bool:
        return self.palette is not None and not np.ptp(self.palette[0][:, :3], axis=1).any()

    @property
    def dpi(self) -> tuple[float, ...] | None:
        """Along x and y: from the pixel size, or as the file says that it should be printed."""
        if is_length(self.unit) and {"x", "y"} <= self.spacing.keys():
            return tuple(unit_factor("in", self.unit) / self.spacing[axis] for axis in "xy")
        return self.geometry.get("dpi")

    def affine(self, unit: str | None = None) -> Array:
        """From a voxel's (x, y, z) to NIfTI's world, in `unit` if the file's own is known.

        Without one, columns run to the left and rows to the back, as ITK reads a picture.
        """
        found = self.geometry.get("affine", LPS_TO_RAS @ np.diag([*self.steps[::-1], 1]))
        return np.asarray(np.diag([unit_factor(self.unit, unit)] * 3 + [1]) @ found)

    def as_scan(self) -> "Source":
        """With its print resolution as the size of its pixels."""
        if self.size_origin != PRINT_RESOLUTION:
            return self
        return replace(self, unit="mm", size_origin=SCANNER)

    def without_guessed_channels(self) -> "Source":
        """For a label map that does not name its axes: it has no channels."""
        if self.guess and not self.geometry and len(self.shape) < 5:
            return self.with_axes("tzyx"[4 - len(self.shape) :])
        return self

    def with_indices(self, must_number: bool = False) -> "Source":
        """A palette image as its indices, unless a program has shuffled them to save space.

        That shows in a black entry that is not the first, or, where the values `must_number`
        classes, in a table of grays, or in a background that is not index 0.
        """
        if not self.palette:
            return self
        colors, indexed = self.palette
        counts = np.bincount(indexed.read()[0].ravel().astype(np.intp))
        used = np.flatnonzero(counts)
        shown = colors[np.minimum(used, len(colors) - 1), :3].astype(int)
        is_inverting = np.all(shown == 255 - used[:, None])  # as ImageJ saves a mask
        shuffled = not shown[used > 0].any(axis=1).all()
        if must_number:
            shuffled |= bool(np.all(shown == shown[:, :1])) or len(used) > 64
            shuffled |= bool(counts[0] and counts.argmax() and colors[0, :3].any())
        if shuffled and not is_inverting:
            return self
        axes = self.label_axes
        return indexed.with_axes(axes) if len(axes) == len(indexed.axes) else indexed

    def with_axes(self, axes: str, all_channels: bool = False) -> "Source":
        """The user's word on the axes. Those of length 1 may be left out.

        With `all_channels`, none is taken for alpha.
        """
        if len(axes) != len(self.shape):
            named = iter(axes)
            if len(axes) != sum(size > 1 for size in self.shape):
                raise FileProblem(
                    f"--axes {axes} names {len(axes)} axes, but its shape is {self.shape}; "
                    "give one letter for each axis"
                )
            axes = "".join(next(named) if size > 1 else "c" for size in self.shape)
        pairs = list(zip(self.axes, axes, self.shape, strict=True))
        spacing = {new: self.spacing[old] for old, new, _ in pairs if old in self.spacing}
        recast = any((old == "c") != (new == "c") and size > 1 for old, new, size in pairs)
        # Writers of TIFF call any fourth channel alpha, so there the user's word settles that too.
        is_data = recast or all_channels or "tiff_flavor" in self.geometry
        found = replace(self, axes=axes, guess=None, spacing=spacing)
        return replace(found, alphas=() if is_data else self.alphas)


def is_rgb(source: Source, channels: int) -> bool:
    return (
        channels == 3
        and source.channel_names[:3] == ("red", "green", "blue")
        and source.size("c") - len(source.alphas) == 3
    )


@dataclass(frozen=True)
class Output:
    """Values (c, t, z, y, x) to write so that they overlay the input `like`.

    Attributes:
        record: The file is stamped as segfcm's own, with this text, unless it is None.
        palette: Colors (n, 3) into which the values are indices.
        leading: Whether the channels are a list of maps, such as memberships, and not colors.
        has_no_data: Whether 0, or in floats NaN, stands for a pixel with no label.
    """

    values: Array
    like: Source
    record: str | None = ""
    palette: Array | None = None
    leading: bool = False
    has_no_data: bool = False

    def in_colors(self) -> "Output":
        """For a format whose palette has at most 256 entries: a larger one is painted in."""
        if self.palette is None or self.values.itemsize == 1:
            return self
        return replace(self, values=np.moveaxis(self.palette[self.values[0]], -1, 0), palette=None)


@dataclass(frozen=True)
class Format:
    """A row of the table of formats.

    Attributes:
        magic: A pattern for a file's first bytes; after gzip, if the format may be `zipped`.
        read: From an open file, and for a format with `members`, perhaps the name of one.
        label_suffix: What the label map of such a file is written as.
        writers: A function for each suffix that can be written.
        needs_suffix: Such files hold much else besides images, so in a folder the suffix counts.
        scenes: Counts the scenes or positions of a file. `read` takes the number of one, from 1.
        precedence: Of the formats whose marks match, the one with the lowest is taken.
    """

    name: str
    magic: bytes
    suffixes: tuple[str, ...]
    read: Callable[..., Source]
    label_suffix: str
    writers: Mapping[str, Callable[[IO[bytes], Output], None]] = field(default_factory=dict)
    zipped: bool = False
    needs_suffix: bool = False
    precedence: int = 0
    members: bool = False
    scenes: Callable[[IO[bytes]], int] | None = None


def path_of(file: IO[bytes]) -> Path | None:
    """None for a pipe."""
    name = getattr(file, "name", None)
    return Path(name) if isinstance(name, str) and Path(name).is_file() else None


def guess_axes(shape: tuple[int, ...]) -> tuple[str, str | None]:
    """Axes for an array that names none, and a word on the guess."""
    if not 1 <= len(shape) <= 5:
        raise FileProblem(f"it has {len(shape)} axes; save an array with 1 to 5")
    if len(shape) <= 2:
        return "yx"[2 - len(shape) :], None
    if shape[-1] <= 4 or len(shape) == 5:
        axes = "tzyxc"[5 - len(shape) :] if shape[-1] <= 4 else "tczyx"
    else:
        axes = "zyx" if len(shape) == 3 else "czyx"
    return axes, "it does not name its axes" if sum(size > 1 for size in shape) > 2 else None


def to_canonical(array: Array, axes: str) -> Array:
    """From the file's order to (c, t, z, y, x)."""
    order = sorted(range(len(axes)), key=lambda i: CANONICAL.index(axes[i]))
    sizes = [math.prod(array.shape[i] for i in order if axes[i] == axis) for axis in CANONICAL]
    return array.transpose(order).reshape(sizes)


def from_canonical(array: Array, axes: str, shape: tuple[int, ...]) -> Array:
    """From (c, t, z, y, x), with any of its axes of length 1 left out, to the file's order."""
    order = sorted(range(len(axes)), key=lambda i: CANONICAL.index(axes[i]))
    return array.reshape([shape[i] for i in order]).transpose(np.argsort(order))


def stamp_text(content: Mapping[str, Any]) -> str:
    return json.dumps({"version": STAMP_VERSION, **content})


def brief_stamp(record: str, keys: Collection[str] = ()) -> str:
    """For a header with little room: what tells whether the file may be replaced, and `keys`."""
    found = json.loads(record or "{}")
    kept = ("version", "labels", "place", "is_named", "drawn_on", *keys)
    return json.dumps({key: found[key] for key in kept if key in found})


def origin_of_resolution(dpi: float, is_photograph: bool, makers: Iterable[object]) -> str | None:
    """What a file's dots per inch stand for; None if they say nothing about the specimen.

    `makers` are the device and the program that its tags name.
    """
    if is_photograph or is_screen_resolution(dpi):
        return None
    if not is_print_resolution(dpi):
        return BARE_RESOLUTION
    return SCANNER if _SCANNERS.search(" ".join(map(str, makers))) else PRINT_RESOLUTION
