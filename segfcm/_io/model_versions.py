"""From a saved model of any version to one of the newest."""

from typing import Any

import numpy as np

from segfcm._classify.shape_numbers import shapes_from_numbers
from segfcm._image.image import Array
from segfcm._settings import ClassNumbers, Settings
from segfcm._solver.objective import FIELDS
from segfcm._text import require

NEWEST = 5


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Raises ValueError, KeyError or TypeError if it is damaged."""
    if stored["version"] not in range(1, NEWEST + 1):
        raise KeyError("a version")
    # Up to version 5, a warning about a mark had its place and its image's name.
    warnings = [said for said in stored.get("warnings", ()) if not said.startswith("the mark of")]
    stored = stored | {"warnings": warnings}
    return stored if stored["version"] >= 4 else stored | _parts_from_settings(stored)


def _parts_from_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 to 3 hold their steps, scale and objective as the text of settings."""
    if not isinstance(stored["settings"], dict):
        raise KeyError("settings")
    settings = Settings.of(**stored["settings"])
    centers = rows_of(stored["transformed_centers" if _is_transformed(stored) else "centers"])
    if settings.classes != len(centers):
        raise ValueError(f"it has {len(centers)} centers for {settings.classes} classes")
    for name in ("weight", "filter", "bias"):
        if getattr(settings, name) in (None, "auto"):
            raise KeyError(name)
    parts: dict[str, Any] = {
        "gray": settings.gray,
        "steps": [{"name": step.name} | step.numbers for step in settings.steps],
        "objective": settings.given(*FIELDS),
        "stopping": settings.given("max_iter", "tol"),
    }
    if "learned" in stored:  # these versions forgot whether the channels have separate units
        return parts
    scale, spread, size = settings.scale, settings.class_spread, settings.class_size
    if not scale or scale.kind != "from":
        raise KeyError("the numbers of its scale")
    if spread or size:
        if not (isinstance(spread, ClassNumbers) and isinstance(size, ClassNumbers)):
            raise KeyError("the numbers of its classes' spreads and sizes")
        widths = np.broadcast_to(np.diff(scale.intervals).ravel(), centers.shape[1])
        shapes = shapes_from_numbers(spread, size, len(centers), widths)
        parts["objective"] |= {"covariances": shapes.covariances, "sizes": shapes.sizes}
    parts |= {"scale": scale.intervals, "separate_units": scale.separates_units}
    return parts | {"transformed_centers": centers.tolist()}


def _is_transformed(stored: dict[str, Any]) -> bool:
    return "learned" not in stored and stored["settings"].get("transform", "none") != "none"


def rows_of(stored: Any) -> Array:
    try:
        ClassNumbers.of(stored)
        require(np.ndim(stored) == 2)
    except (ValueError, TypeError):
        raise ValueError("its centers are not rows of numbers") from None
    return np.array(stored, float)
