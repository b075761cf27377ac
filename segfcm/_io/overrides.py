"""A file as the user describes it: with some of its channels, or with another pixel size."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from segfcm._io.choices import Spacing
from segfcm._io.source import FileProblem, Source

GIVEN = "--spacing"
_OF_THE_OLD_SIZE = ("nifti_header", "tiff_resolution", "dpi", "mrc_header")


def with_channels(source: Source, words: Sequence[str]) -> Source:
    """A name wins over a position. What is asked for is data, even if the file calls it alpha."""
    chosen = tuple(dict.fromkeys(_positions(source, words)))
    alphas = () if set(chosen) & set(source.alphas) else source.alphas
    return replace(source, chosen=chosen, alphas=alphas)


def _positions(source: Source, words: Sequence[str]) -> Iterator[int]:
    names = [name.casefold() for name in source.channel_names]
    for word in words:
        if names.count(word.casefold()) == 1:
            yield names.index(word.casefold())
        elif found := re.fullmatch(r"([1-9]\d{0,5})(?:-([1-9]\d{0,5}))?", word):
            first, last = sorted((int(found[1]), int(found[2] or found[1])))
            yield from range(first - 1, last)
        else:
            known = f", or one of {', '.join(source.channel_names[:20])}" if names else ""
            raise FileProblem(f"no one channel is called {word}; give a position from 1{known}")


def with_spacing(source: Source, given: Spacing) -> Source:
    """The place and the directions stay. With no sizes, only the unit goes."""
    if source.is_map:  # its only warnings are about the size that it gives
        source = replace(source, warnings=())
    if not given.sizes:
        kept = {k: v for k, v in source.geometry.items() if k not in ("tiff_resolution", "dpi")}
        return replace(source, unit=None, geometry=kept, size_origin=GIVEN)
    axes = "zyx"[3 - max(source.rank, len(given.sizes)) :]
    if len(given.sizes) not in (1, len(axes)):
        raise FileProblem("it is a volume; give --spacing one size, or three for z, y and x")
    spacing = dict(zip(axes, given.sizes * len(axes), strict=False))
    geometry = {k: v for k, v in source.geometry.items() if k not in _OF_THE_OLD_SIZE}
    if "affine" in geometry:
        geometry["affine"] = affine = source.affine(given.unit)
        for axis, size in spacing.items():
            column = affine[:3, "xyz".index(axis)]
            column *= size / (np.linalg.norm(column) or 1)
    return replace(source, spacing=spacing, unit=given.unit, geometry=geometry, size_origin=GIVEN)
