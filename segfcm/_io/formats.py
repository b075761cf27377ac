"""The table of formats: how each is recognized, who reads it, and what its label map is."""

import re
import zlib
from importlib import import_module
from pathlib import Path, PurePath
from typing import IO, TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from segfcm._io.source import Source


class Format(NamedTuple):
    """`magic` matches a file's first bytes, after gzip if `zipped` allows it."""

    name: str
    magic: bytes
    suffixes: tuple[str, ...]
    module: str
    output: str
    variant: str | None = None
    zipped: bool = False

    def read(self, file: IO[bytes]) -> "Source":
        reader = import_module(f"segfcm._io.{self.module}").read
        return reader(file, self.variant) if self.variant else reader(file)


_NIFTI = (".nii", ".nii.gz")
FORMATS = (
    Format(
        "DICOM",
        rb".{128}DICM|\x08\0[\0\x05\x08]\0(.\0\0\0|UL|CS)|\0\x08\0[\0\x05\x08](UL|CS)",
        (".dcm", ".dicom", ".ima"),
        "dicom",
        ".nii.gz",
    ),
    Format("PNG", rb"\x89PNG", (".png", ".apng"), "pictures", ".png"),
    Format("JPEG", rb"\xff\xd8\xff", (".jpg", ".jpeg", ".jpe", ".jfif"), "pictures", ".png"),
    Format("BMP", rb"BM.{12}[\x0c-\x7c]\0\0\0", (".bmp",), "pictures", ".png"),
    Format("GIF", rb"GIF8[79]a", (".gif",), "pictures", ".png"),
    Format("WebP", rb"RIFF.{4}WEBP", (".webp",), "pictures", ".png"),
    Format(
        "Netpbm",
        rb"P[1-6f](\s+|#.*?\n)+\d+\s+\d",
        (".pbm", ".pgm", ".ppm", ".pnm"),
        "pictures",
        ".png",
    ),
    Format(
        "TIFF",
        rb"II[*+]\0|MM\0[*+]",
        (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".svs"),
        "tiff",
        ".tif",
    ),
    Format("NumPy", rb"\x93NUMPY", (".npy",), "arrays", ".npy"),
    Format("NIfTI", rb".{344}n\+1\0", _NIFTI, "medical", ".nii.gz", "Nifti1", True),
    Format("NIfTI-2", rb".{4}n\+2\0", _NIFTI, "medical", ".nii.gz", "Nifti2", True),
    Format("Analyze", rb"\x5c\x01\0\0|\0\0\x01\x5c", (".hdr",), "medical", ".nii.gz", "Pair"),
    Format(
        "MGH",
        rb"\0\0\0\x01(\0\0..){4}\0\0\0[\0-\x0a]",
        (".mgz", ".mgh"),
        "medical",
        ".nii.gz",
        "MGH",
        True,
    ),
    Format("MINC", rb"CDF[\x01\x02]", (".mnc", ".mnc.gz"), "medical", ".nii.gz", "Minc1", True),
    Format("MINC 2", rb"\x89HDF", (".mnc",), "medical", ".nii.gz", "Minc2"),
)
# Containers that hold much else besides images. In a folder they count only by their suffix.
NEEDS_SUFFIX = ("Analyze", "MINC", "MINC 2")
# Images that cannot be read. In a folder they fail by name, and are not passed over in silence.
UNREAD = (
    ".heic",
    ".heif",
    ".avif",
    ".jxl",
    ".jp2",
    ".czi",
    ".nd2",
    ".lif",
    ".nrrd",
    ".mha",
    ".mhd",
)
READABLE = tuple(dict.fromkeys(suffix for known in FORMATS for suffix in known.suffixes))
WRITABLE = (".png", ".tif", ".tiff", ".nii", ".nii.gz", ".mgz", ".npy", ".bmp", ".zarr")
HEAD = 1024


def recognize(head: bytes) -> Format | None:
    """The format of a file that starts with these `HEAD` bytes, whatever its name."""
    zipped = head.startswith(b"\x1f\x8b")
    if zipped:
        head = unzipped(head)
    for known in FORMATS:
        if (known.zipped or not zipped) and re.match(known.magic, head, re.DOTALL):
            return known
    return None


def unzipped(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, HEAD)
    except zlib.error:
        return b""


def split_name(path: PurePath) -> tuple[str, str]:
    """The stem, and the suffix in lower case. Digits after a dot stay in the stem."""
    for suffix in (*READABLE, *WRITABLE, *UNREAD):
        if path.name.lower().endswith(suffix) and len(path.name) > len(suffix):
            return path.name[: -len(suffix)], suffix
    if re.fullmatch(r"\.[A-Za-z]{1,4}", path.suffix):
        return path.stem, path.suffix.lower()
    return path.name, ""


def is_zarr(path: Path) -> bool:
    markers = ("zarr.json", ".zarray", ".zgroup")
    return path.suffix.lower() == ".zarr" or any((path / name).is_file() for name in markers)


def zarr_module(name: str = "_io.stores") -> Any:
    """A module that needs the extra `large`."""
    from segfcm._io.source import FileProblem

    try:
        return import_module(f"segfcm.{name}")
    except ModuleNotFoundError as error:
        raise FileProblem(
            f"Zarr needs {error.name}; install segfcm with its extra: pip install '.[large]'"
        ) from None
