"""How much memory an input needs, and how much there is."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

_UNITS = "KMGTPE"
_SAMPLED_PIXELS = 1 << 14
_TILE_SIDE, _TILE_BYTES = 208, 48  # of a volume's tile with a wide halo, and for each of its voxels
_NETWORK_BYTES, _WINDOW_BYTES = 400_000_000, 200_000_000  # weights and kept features; one thread


@cache
def machine_memory() -> int:
    """The machine's memory, or the limit of the container or the process where that is lower."""
    try:
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):
        import psutil

        limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def parse_size(text: str) -> int:
    """Bytes, from text such as `500M` or `1.5GiB`."""
    found = re.fullmatch(rf"(\d+\.?\d*|\.\d+) ?([{_UNITS}]?)(I?B)?", text.strip().upper())
    if not found or not (size := int(float(found[1]) * 1024 ** (" " + _UNITS).find(found[2]))):
        raise ValueError(text)
    return size


def spoken_size(size: float) -> str:
    power = min(int(math.log2(max(size, 1)) // 10), len(_UNITS))
    return f"{size / 1024**power:.1f} {_UNITS[power - 1]}iB" if power else f"{size:.0f} bytes"


def needed(pixels: int, channels: int, itemsize: int, classes: int) -> int:
    """Peak bytes: the decoded image twice, three float32 copies, memberships, masks and labels.

    Estimates make three more copies of a sample, which counts where there are many channels.
    """
    samples = 12 * channels * min(pixels, _SAMPLED_PIXELS)
    return pixels * (channels * (2 * itemsize + 12) + 4 * classes + 6) + samples


def needed_for_priors(pixels: int, maps: int, itemsize: int) -> int:
    """Further bytes: the maps as they are read, stacked and cropped, and their float32 costs."""
    return pixels * maps * (2 * itemsize + 4)


def needed_for_features(extent: Sequence[int], threads: int) -> int:
    """Further bytes where each thread works out ridges or learned features in a tile."""
    tile = math.prod(min(size, _TILE_SIDE) for size in extent[1:])
    return _TILE_BYTES * min(threads * tile, 2 * math.prod(extent))


def needed_for_networks(threads: int) -> int:
    return _NETWORK_BYTES + threads * _WINDOW_BYTES


def needed_for_nearness(pixels: int, classes: int) -> int:
    """Further bytes on a marked image: its marks, its edges, and each class's distances."""
    return pixels * (8 + classes)
