"""The command's peak memory above the idle process, compared with the estimate of `--max-memory`.

    python benchmarks/memory.py [WORD]

WORD keeps the rows whose name holds it. The idle process runs the same flags on a tiny image.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from tables import table
from timing import PEAK_MEMORY

from segfcm._io.reading import parse_size
from segfcm._measure.synthetic import synthesize

GRAY, COLOR, VOLUME, SPECTRA = (1, 2048, 2048), (3, 2048, 2048), (1, 160, 160, 160), (2000, 64, 64)
MEGAPIXEL = (1, 1024, 1024)
# The channels and shape of an input, and the flags. SCRIBBLES and PRIORS stand for their files.
RUNS = [
    (GRAY, "-k 4"),
    (MEGAPIXEL, "-k 4"),
    (COLOR, "-k 4"),
    (VOLUME, "-k 4"),
    (SPECTRA, "-k 4"),
    ((40, 512, 512), "-k 4"),
    (GRAY, "-k 4 --memberships"),
    (GRAY, "-k 4 --preview"),
    (GRAY, "-k 4 --model pkmfcm --gamma cv"),
    (MEGAPIXEL, "-k 40"),
    (GRAY, "-k 2 --preset fluorescence"),
    (COLOR, "-k 2 --preset stain"),
    (GRAY, "-k 2 --preset page"),
    (COLOR, "-k 2 --preset color"),
    (GRAY, "-k 2 --preset lines"),
    (VOLUME, "-k 2 --preset lines"),
    (GRAY, "-k 2 --preset texture"),
    (VOLUME, "-k 2 --preset texture"),
    (VOLUME, "-k 4 --reach 50"),
    (VOLUME, "-k 2 --reach 50"),
    (VOLUME, "-k 2 --model mfcm --filter gaussian:20"),
    (VOLUME, "-k 2 --bias bright:99"),
    (GRAY, "-k 4 --reach 50"),
    (GRAY, "--scribbles SCRIBBLES"),
    (COLOR, "--scribbles SCRIBBLES"),
    (VOLUME, "--scribbles SCRIBBLES"),
    (GRAY, "--scribbles SCRIBBLES --features deep"),
    (GRAY, "--priors PRIORS"),
]


def command(folder: Path, channels: int, shape: tuple[int, ...], flags: str) -> list[str]:
    """Write a noisy image of four classes with its companions, and name them on a command line."""
    clean, truth = synthesize("blobs", shape, 4)
    random = np.random.default_rng(0)
    noisy = clean + 12 * random.standard_normal((channels, *shape), np.float32)
    pixels = noisy.clip(0, 255).astype("u2" if channels > 100 else "u1")
    axes = "C" + "ZYX"[-len(shape) :]
    if channels == 3:
        tifffile.imwrite(folder / "in.tif", np.moveaxis(pixels, 0, -1), photometric="rgb")
    else:
        tifffile.imwrite(folder / "in.tif", pixels, ome=True, metadata={"axes": axes})
    marks = np.zeros_like(truth)
    marks[:: len(truth) // 4] = truth[:: len(truth) // 4]
    np.save(folder / "marks.npy", marks)
    np.save(
        folder / "priors.npy", np.stack([truth == k for k in range(1, 5)]) * np.float32(0.6) + 0.1
    )
    flags = flags.replace("SCRIBBLES", "marks.npy").replace("PRIORS", "priors.npy")
    return [sys.executable, "-c", PEAK_MEMORY, "segment", "in.tif", "-o", "out.tif", *flags.split()]


def measured(channels: int, shape: tuple[int, ...], flags: str) -> tuple[int, int]:
    """The peak bytes, and the estimate that a refusal names."""
    with tempfile.TemporaryDirectory() as name:
        words = command(Path(name), channels, shape, flags)
        done, refused = (
            subprocess.run(
                [*words, *more], cwd=name, capture_output=True, text=True, check=not more
            )
            for more in ([], ["--max-memory", "1"])
        )
    need = re.search(r"need (.+?) of memory", " ".join(refused.stderr.split()))
    return int(done.stdout.split()[-1]), parse_size(need[1].removesuffix(" bytes"))


def rows(word: str) -> Iterator[list[str]]:
    for (channels, *shape), flags in RUNS:
        if word not in (name := f"{channels} × {'×'.join(map(str, shape))}, `{flags}`"):
            continue
        tiny = min(channels, 3), (48, 48) if len(shape) == 2 else (16,) * 3, flags
        measured(*tiny)  # compiles
        idle, (peak, estimate) = measured(*tiny)[0], measured(channels, tuple(shape), flags)
        above = peak - idle
        yield [
            name,
            f"{peak / 2**20:.0f}",
            f"{above / np.prod(shape):.0f}",
            f"{above / estimate:.2f}",
        ]


if __name__ == "__main__":
    heads = [
        "channels × pixels, and flags",
        "peak, MiB",
        "bytes a pixel",
        "compared with the estimate",
    ]
    table("Peak memory", heads, rows("".join(sys.argv[1:])))
