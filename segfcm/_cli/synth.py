"""`segfcm synth`"""

import io
import math
import re
from pathlib import Path
from typing import Annotated, Literal

import typer

from segfcm._cli import options, terminal
from segfcm._cli.options import option, path_option
from segfcm._settings import MAX_CLASSES, Settings
from segfcm._text import SettingsError

EXAMPLES = """\
segfcm synth square -o square.tif --noise gaussian:10
segfcm synth blobs -o volume.nii.gz --size 64x96x96 -k 4 --noise gaussian:1
"""


def command(
    pattern: Annotated[
        Literal["halves", "square", "stripes", "rings", "blobs", "spots", "lines"],
        typer.Argument(
            metavar="PATTERN",
            help="halves and square (2 classes), stripes, rings, blobs, "
            "spots (classes of 1%) or lines (one pixel wide).",
        ),
    ],
    output: Annotated[
        Path,
        path_option(
            "-o --output",
            "FILE",
            None,
            "A PNG or BMP clips the noise; TIFF, NIfTI and .npy keep it.",
        ),
    ],
    size: Annotated[
        str,
        option("--size", "SIZE", None, "N (64 by default), HEIGHTxWIDTH or DEPTHxHEIGHTxWIDTH."),
    ] = "64",
    classes: Annotated[
        int | None,
        option(
            "-k --classes",
            "K",
            None,
            "3 by default, where the pattern allows.",
            min=2,
            max=MAX_CLASSES,
        ),
    ] = None,
    noise: Annotated[
        list[str] | None,
        option("--noise", "KIND:PERCENT", None, "gaussian or salt-pepper. May be repeated."),
    ] = None,
    seed: Annotated[int, option("--seed", "N", None, "0 by default.", min=0)] = 0,
    overwrite: options.Overwrite = False,
) -> int:
    """Write a test image, and its true classes as STEM_truth beside it."""
    from segfcm._io.formats import WRITABLE, split_name
    from segfcm._io.reading import machine_memory, spoken_size

    checked = Settings.of(noise=noise).noise
    if not re.fullmatch(r"0*[1-9]\d*([xX×,]0*[1-9]\d*){0,2}", size):
        raise SettingsError(f"--size must be such as 64, 48x64 or 32x48x64, not {size!r}")
    shape = tuple(map(int, re.findall(r"\d+", size)))
    shape = shape * 2 if len(shape) == 1 else shape
    stem, suffix = split_name(output)
    fitting = [
        s for s in WRITABLE if s != ".zarr" and (len(shape) == 2 or s not in (".png", ".bmp"))
    ]
    if suffix not in fitting:
        raise SettingsError(
            f"-o {output} cannot hold this image; end it with one of {', '.join(fitting)}"
        )
    if (need := 40 * math.prod(shape)) > machine_memory():
        raise SettingsError(
            f"--size {size} needs {spoken_size(need)} of memory; give a smaller one"
        )

    import numpy as np

    from segfcm._io.formats import WRITERS, write
    from segfcm._io.source import Output, Source
    from segfcm._io.writing import atomic_write
    from segfcm._measure.synthetic import synthesize
    from segfcm._run.stamps import is_own_output, require_free

    image, truth = synthesize(pattern, shape, classes, noise, seed)
    if suffix in (".png", ".bmp") and checked:
        limits_of = np.iinfo(synthesize(pattern, shape, classes, None, seed)[0].dtype)
        image = image.round().clip(0, limits_of.max).astype(limits_of.dtype)
    like = Source(shape, image.dtype, "zyx"[3 - len(shape) :], lambda: image)
    beside = output.with_name(f"{stem}_truth{output.name[len(stem) :]}")
    encoded = io.BytesIO()
    WRITERS[suffix](encoded, Output(image.reshape(1, *like.extent), like, record=None))
    if not overwrite:
        require_free(beside, "its truth")
        # The image is an input, and so has no stamp. Its truth or its very bytes vouch for it.
        is_same = output.is_file() and output.read_bytes() == encoded.getvalue()
        if not (is_same or is_own_output(beside)):
            require_free(output, "-o")
    write(beside, Output(truth.reshape(1, *like.extent), like))
    with atomic_write(output) as file:
        file.write(encoded.getbuffer())
    terminal.say(terminal.safe(f"wrote {output} and {beside}"))
    return 0
