"""Which pixel size is used, and where it came from."""

from segfcm._io.source import UNKNOWN_MAP_UNIT, Source


def in_words(source: Source) -> str | None:
    """None if the file has none to speak of."""
    if source.size_origin == UNKNOWN_MAP_UNIT:
        return f"A pixel is of no known size, from {UNKNOWN_MAP_UNIT}; for areas, give --spacing."
    if not (source.unit and {"x", "y"} <= source.spacing.keys()):
        return None
    axes = [axis for axis in "zyx"[3 - source.rank :] if axis in source.spacing]
    sizes = " x ".join(f"{source.spacing[axis]:.4g}" for axis in axes)
    noun = "voxel" if len(axes) == 3 else "pixel"
    said = f"A {noun} is {sizes} {source.unit}, from {source.size_origin}"
    if not source.pixel_size:
        said += ". Nothing gives the depth, so there are no volumes until --spacing Z,Y,X does"
    if source.has_bare_resolution:
        said += "; if that is not the specimen's scale, use --spacing none"
    return f"{said}."
