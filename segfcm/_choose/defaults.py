"""The scaling, and the settings that follow from the model's name and the image's rank."""

from dataclasses import replace
from typing import Any

from segfcm._image.image import Image
from segfcm._image.working import UNLIKE_UNITS, channel_units
from segfcm._settings import Scale, Settings
from segfcm._solver.objective import FIELDS, NEIGHBORS, Stopping
from segfcm._text import Message

KINDS = {1: "a table", 2: "a 2-D image", 3: "a volume"}
_AUTO_STOPPING = Stopping(50, 0.02)  # from the start of `auto`, labels settle long before this


def is_automatic(settings: Settings, rank: int) -> bool:
    """Whether settings are chosen from the pixels. For a table, `auto` is plain FCM."""
    return settings.model == "auto" and rank > 1


def takes_preset(settings: Settings, rank: int) -> bool:
    """A named model gets a preset only if it is asked for."""
    return rank > 1 and (settings.model == "auto" or settings.preset is not None)


def scale(settings: Settings, image: Image) -> tuple[Scale, tuple[str, ...]]:
    """The scaling for an image as it was read, and the reason if it was chosen.

    Presets scale channels together, so that a nearly constant one is not blown up.
    """
    if settings.scale or not takes_preset(settings, image.rank):
        return settings.scale or Scale("u01"), ()
    if image.channels > 1 and not settings.gray and has_unlike_units(image):
        return Scale("balanced"), ("The channels have unlike units, so each counts by its noise.",)
    return Scale("joint"), ()


def has_unlike_units(image: Image) -> bool:
    units = channel_units(image)
    units = units[units > 0]
    return bool(units.size and units.max() > UNLIKE_UNITS * units.min())


def stopping(settings: Settings, rank: int) -> Stopping:
    usual = _AUTO_STOPPING if is_automatic(settings, rank) else Stopping()
    return replace(usual, **settings.given("max_iter", "tol"))


def objective_fields(settings: Settings, rank: int) -> dict[str, Any]:
    """The kernel, penalty and neighborhood, and whatever else is given but γ and the reach."""
    if settings.neighbors not in (None, *NEIGHBORS[rank]):
        allowed = " or ".join(map(str, sorted(NEIGHBORS[rank])))
        raise ValueError(
            Message(f"`neighbors={settings.neighbors}` does not fit {KINDS[rank]}; use {allowed}")
        )
    name = settings.model
    if name == "auto":
        name = "pkmfcm" if rank > 1 else "mfcm" if settings.gamma in (None, 0) else "pmfcm"
    return {
        "kernel": "rbf" if "k" in name else "linear",
        "penalty": "s2" if "p" in name else "none",
        "neighbors": NEIGHBORS[rank][0],
    } | settings.given(*set(FIELDS) - {"gamma", "reach"})
