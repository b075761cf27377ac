"""PNG, JPEG, BMP, GIF, WebP and PGM/PPM."""

import io
import re
import struct
import zlib
from functools import partial
from typing import IO, Any

import numpy as np

from segfcm._io.source import (
    BARE_RESOLUTION,
    MAKER_TAGS,
    PRINT_RESOLUTION,
    STAMP,
    FileProblem,
    Format,
    Output,
    Source,
    origin_of_resolution,
)

Array = np.ndarray
_ORIENTATION, _EXIF, _EXPOSURE_TIME, _FOCAL_LENGTH = 0x0112, 0x8769, 0x829A, 0x920A
_MM_PER_INCH = 25.4
_AFTER_HEADER = 33  # bytes into a PNG file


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
    if image.format == "PNG" and deep:
        gray = not str(image.tile[0].args).startswith("RGB")
    channels = (1 if gray else 3) + alpha
    shape = (frames,) * (frames > 1) + image.size[::-1][::swapped] + (channels,) * (channels > 1)

    def load() -> Array:
        data = _checked_png(file, image) if image.format == "PNG" else b""
        if data and (deep or frames == 1):  # Pillow would cut 16 bits to 8
            import imagecodecs

            values = (imagecodecs.apng_decode if frames > 1 else imagecodecs.png_decode)(data)
        elif frames > 1:
            mode = "RGBA" if alpha else "RGB"
            values = np.stack(
                [np.array(frame.convert(mode)) for frame in ImageSequence.Iterator(image)]
            )
        else:
            values = _decode(image, file, ("L" if gray else "RGB") + "A" * alpha)
        return _upright(values.reshape(frames, *image.size[::-1], channels), turn).reshape(shape)

    dpi = tuple(float(dots) for dots in image.info.get("dpi", ()))[::swapped]
    known = len(dpi) == 2 and min(dpi) > 1
    # A camera's resolution, like a screen's, says how large to print it.
    is_photograph = known and {_EXPOSURE_TIME, _FOCAL_LENGTH} & exif.get_ifd(_EXIF).keys()
    makers = [image.info.get("Software", ""), *(exif.get(code, "") for code in MAKER_TAGS)]
    origin = origin_of_resolution(dpi[0], bool(is_photograph), makers) if known else None
    palette = None
    if image.mode == "P" and image.palette and frames == 1:

        def indices() -> Array:
            if image.format == "PNG":
                _checked_png(file, image)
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
        spacing={"x": _MM_PER_INCH / dpi[0], "y": _MM_PER_INCH / dpi[1]} if known else {},
        unit=None if origin in (None, PRINT_RESOLUTION) else "mm",
        size_origin=origin or BARE_RESOLUTION,
        geometry={"dpi": dpi} if known else {},
        record=image.info.get(STAMP),
        palette=palette,
        alphas=(channels - 1,) * alpha,
        channel_names=() if gray else ("red", "green", "blue"),
        lossy=image.format in ("JPEG", "MPO"),
    )


def _checked_png(file: IO[bytes], image: Any) -> bytes:
    """The file, once each chunk has met its checksum, which the decoders verify only in part."""
    file.seek(0)
    data = memoryview(file.read())
    at = 8
    while at < len(data) and data[at + 4 : at + 8] != b"IEND":
        end = at + 8 + int.from_bytes(data[at : at + 4])
        if zlib.crc32(data[at + 4 : end]).to_bytes(4) != data[end : end + 4]:
            raise EOFError("a checksum does not match")
        at = end + 4
    if at >= len(data):
        image.load()  # raises if pixels are missing
    return bytes(data[:at]) + _chunk(b"IEND")


def _chunk(content: bytes) -> bytes:
    return struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))


def _decode(image: Any, file: IO[bytes], mode: str) -> Array:
    if image.format == "PPM" and image.mode not in ("1", "F"):
        return _netpbm(image, file)
    return np.asarray(image if image.mode in (mode, "F") else image.convert(mode))


def _netpbm(image: Any, file: IO[bytes]) -> Array:
    """The numbers as they are stored. Pillow would rescale them, and cut color to 8 bits."""
    file.seek(0)
    header = file.read(image.tile[0].offset)
    data = file.read()
    magic, *_, top = re.sub(rb"#[^\r\n]*", b"", header).split()
    count = image.width * image.height * len(image.getbands())
    kind = f"u{1 + (int(top) > 255)}"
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
    values = output.values
    like = output.like
    record = output.record
    palette = output.palette
    channels, frames, depth = values.shape[:3]
    if frames * depth > 1:
        raise FileProblem(f"a {suffix} file holds one picture, not a stack; write .tif or .nii.gz")
    fits = ("b1", "u1") if suffix == ".bmp" else ("b1", "u1", "u2")
    if channels not in (1, 3) or values.dtype.str[1:] not in fits:
        raise FileProblem(
            f"a {suffix} file cannot hold {channels} channel(s) of {values.dtype}; write .tif"
        )
    pixels = np.ascontiguousarray(np.moveaxis(values[:, 0, 0], 0, -1))
    if channels == 3 and values.itemsize == 2:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(pixels))
        stamp = b"" if record is None else _chunk(f"tEXt{STAMP}\0{record}".encode())
        file.write(data[:_AFTER_HEADER] + stamp + data[_AFTER_HEADER:])
        return
    image = Image.fromarray(pixels[..., 0] if channels == 1 else pixels)
    options: dict[str, Any] = {}
    if palette is not None:
        image.putpalette(palette.tobytes())
    if (dpi := like.dpi) and 1 < min(dpi) <= max(dpi) < 1e7:
        options["dpi"] = dpi
    if suffix == ".png":
        from PIL.PngImagePlugin import PngInfo

        options |= {"pnginfo": PngInfo(), "compress_level": 1, "compress_type": zlib.Z_RLE}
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
