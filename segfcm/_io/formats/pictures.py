"""PNG, JPEG, BMP, GIF, WebP and PGM/PPM."""

import io
import re
from functools import partial
from typing import IO, Any

import numpy as np

from segfcm._io.source import STAMP, FileProblem, Format, Output, Source, as_stored, without_alpha

Array = np.ndarray
_ORIENTATION = 0x0112
_MM_PER_INCH = 25.4


def read(file: IO[bytes]) -> Source:
    from PIL import Image, ImageSequence

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # --max-memory stands in for it
    try:
        image = Image.open(file, formats=("PNG", "JPEG", "BMP", "GIF", "WEBP", "PPM"))
        frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    exif = Image.Exif()
    exif.load(image.info.get("exif", b""))
    turn = exif.get(_ORIENTATION, 1)
    swapped = -1 if turn in (5, 6, 7, 8) else 1
    alpha = image.has_transparency_data
    gray = image.mode in ("1", "L", "LA", "I", "I;16", "F") and frames == 1
    deep = image.mode in ("I", "I;16") or ";16" in str(image.tile[0].args if image.tile else "")
    if image.format == "PNG" and frames == 1 and image.tile[0].args == "LA;16B":
        gray = True
    channels = (1 if gray else 3) + alpha
    shape = (frames,) * (frames > 1) + image.size[::-1][::swapped] + (channels,) * (channels > 1)

    def load() -> Array:
        if frames > 1:
            mode = "RGBA" if alpha else "RGB"
            values = np.stack(
                [np.array(frame.convert(mode)) for frame in ImageSequence.Iterator(image)]
            )
        else:
            values = _decode(image, file, ("L" if gray else "RGB") + "A" * alpha)
        return _upright(values.reshape(frames, *image.size[::-1], channels), turn).reshape(shape)

    dpi = tuple(float(dots) for dots in image.info.get("dpi", ()))[::swapped]
    known = len(dpi) == 2 and min(dpi) > 1
    palette = None
    if image.mode == "P" and image.palette and frames == 1:

        def indices() -> Array:
            return _upright(np.asarray(image)[None], turn)[0]

        table = np.frombuffer(image.palette.getdata()[1], np.uint8)
        table = table.reshape(-1, len(image.palette.rawmode or image.palette.mode))
        colors = table[:, 2::-1] if image.format == "BMP" else table
        palette = colors, Source(shape[:2], np.dtype(np.uint8), "yx", indices)
    return Source(
        shape,
        np.dtype(np.uint16 if deep else np.uint8),
        "t" * (frames > 1) + "yx" + "c" * (channels > 1),
        load,
        develop=without_alpha if alpha else as_stored,
        spacing={"x": _MM_PER_INCH / dpi[0], "y": _MM_PER_INCH / dpi[1]} if known else {},
        unit="mm" if known else None,
        record=image.info.get(STAMP),
        palette=palette,
    )


def _decode(image: Any, file: IO[bytes], mode: str) -> Array:
    if image.format == "PNG":  # Pillow would cut 16-bit color to 8 bits
        import imagecodecs

        file.seek(0)
        data = file.read()
        if b"IEND" not in data:
            image.load()  # raises if pixels are missing
            data += b"\0\0\0\0IEND\xaeB`\x82"
        return imagecodecs.png_decode(data)
    if image.format == "PPM" and image.mode not in ("1", "F"):
        return _netpbm(image, file)
    return np.asarray(image if image.mode in (mode, "F") else image.convert(mode))


def _netpbm(image: Any, file: IO[bytes]) -> Array:
    """The numbers as they are stored. Pillow would rescale them, and cut color to 8 bits."""
    file.seek(0)
    header, data = file.read(image.tile[0].offset), file.read()
    magic, *_, top = re.sub(rb"#[^\r\n]*", b"", header).split()
    count, kind = image.width * image.height * len(image.getbands()), f"u{1 + (int(top) > 255)}"
    if magic in (b"P2", b"P3"):
        values = np.array(re.sub(rb"#[^\r\n]*", b"", data).split()[:count], int)
    else:
        values = np.frombuffer(data, ">" + kind, min(count, len(data) // int(kind[1])))
    if values.size < count:
        raise EOFError("pixels are missing")
    return values.astype(kind)


def _upright(values: Array, turn: int) -> Array:
    """Apply an EXIF orientation to (frames, y, x, channels)."""
    if turn in (5, 6, 7, 8):
        values = values.swapaxes(1, 2)
    return values[:, :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]


def write(file: IO[bytes], output: Output, suffix: str) -> None:
    from PIL import Image

    output = output.in_colors()
    values, like, record, palette = output.values, output.like, output.record, output.palette
    channels, frames, depth = values.shape[:3]
    if frames * depth > 1:
        raise FileProblem(f"a {suffix} file holds one picture, not a stack; write .tif or .nii.gz")
    fits = ("u1",) if suffix == ".bmp" else ("u1", "u2")
    if channels not in (1, 3) or values.dtype.str[1:] not in fits:
        raise FileProblem(
            f"a {suffix} file cannot hold {channels} channel(s) of {values.dtype}; write .tif"
        )
    pixels = np.ascontiguousarray(np.moveaxis(values[:, 0, 0], 0, -1))
    if channels == 3 and values.itemsize == 2:
        import imagecodecs

        file.write(imagecodecs.png_encode(pixels))
        return
    image = Image.fromarray(pixels[..., 0] if channels == 1 else pixels)
    options: dict[str, Any] = {}
    if palette is not None:
        image.putpalette(palette.tobytes())
    if like.unit == "mm" and {"x", "y"} <= like.spacing.keys():
        dpi = [_MM_PER_INCH / like.spacing[axis] for axis in "xy"]
        options |= {"dpi": dpi} if max(dpi) < 1e7 else {}
    if suffix == ".png":
        from PIL.PngImagePlugin import PngInfo

        options |= {"pnginfo": PngInfo(), "compress_level": 3}
        if record is not None:
            options["pnginfo"].add_text(STAMP, record, zip=len(record) > 4000)
    encoded = io.BytesIO()
    image.save(encoded, suffix[1:], **options)
    file.write(encoded.getbuffer())


FORMATS = (
    Format(
        "PNG", rb"\x89PNG", (".png", ".apng"), read, ".png", {".png": partial(write, suffix=".png")}
    ),
    Format("JPEG", rb"\xff\xd8\xff", (".jpg", ".jpeg", ".jpe", ".jfif"), read, ".png"),
    Format(
        "BMP",
        rb"BM.{12}[\x0c-\x7c]\0\0\0",
        (".bmp",),
        read,
        ".png",
        {".bmp": partial(write, suffix=".bmp")},
    ),
    Format("GIF", rb"GIF8[79]a", (".gif",), read, ".png"),
    Format("WebP", rb"RIFF.{4}WEBP", (".webp",), read, ".png"),
    Format(
        "Netpbm", rb"P[1-6f](\s+|#.*?\n)+\d+\s+\d", (".pbm", ".pgm", ".ppm", ".pnm"), read, ".png"
    ),
)
