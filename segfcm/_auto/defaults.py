"""The settings that follow from the model's name and the image's rank, whatever its pixels."""

from typing import Any

from segfcm._settings import Scale, Settings
from segfcm._solver.objective import NEIGHBORS, Objective, Stopping
from segfcm._text import Message

KINDS = {1: "a table", 2: "a 2-D image", 3: "a volume"}
_AUTO_STOPPING = Stopping(50, 0.02)  # from the start of `auto`, labels settle long before this


def is_automatic(settings: Settings, rank: int) -> bool:
    """Whether settings are chosen from the pixels. For a table, `auto` is plain FCM."""
    return settings.model == "auto" and rank > 1


def scale(settings: Settings, rank: int) -> Scale:
    """`auto` scales channels together, so that a nearly constant one is not blown up."""
    return settings.scale or Scale("joint" if is_automatic(settings, rank) else "u01")


def stopping(settings: Settings, rank: int) -> Stopping:
    usual = _AUTO_STOPPING if is_automatic(settings, rank) else Stopping()
    return Stopping(**vars(usual) | settings.given("max_iter", "tol"))


def objective_fields(settings: Settings, rank: int) -> dict[str, Any]:
    """The kernel, penalty and neighborhood, and all other fields that are given, except γ."""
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
    } | settings.given(*vars(Objective()).keys() - {"gamma"})
