"""The parts of a saved model with which it adapts to each image, as JSON and back."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from segfcm._diagnostics.profile import Profile
from segfcm._diagnostics.scales import Scales
from segfcm._model import Classes, Shared
from segfcm._settings import Settings
from segfcm._text import require

Stored = dict[str, Any]


def of_profile(profile: Profile) -> Stored:
    return {name: np.asarray(value).tolist() for name, value in asdict(profile).items()}


def profile_from(stored: Stored, classes: int, channels: int) -> Profile:
    means, covariances, shares = (
        np.array(stored[name], float) for name in ("means", "covariances", "shares")
    )
    low, high, cost = (float(stored[name]) for name in ("low", "high", "usual_cost"))
    size = Profile.size_for(channels)
    require((means.shape, covariances.shape) == ((classes, size), (classes, size, size)))
    require(shares.shape == (classes,) and shares.min() > 0 and low < high)
    require(
        max(np.abs(means).max(), covariances.max()) < 1e15
        and np.linalg.eigvalsh(covariances).min() > 0
    )
    return Profile(low, high, means, covariances, shares, cost)


def of_shared(shared: Shared) -> Stored:
    return {
        "settings": shared.settings.as_dict(),
        "asked": shared.asked.as_dict(),
        "form": shared.form,
        "scales": asdict(shared.scales),
        "appearance": shared.appearance,
        "profile": of_profile(shared.profile),
        "reliability": shared.reliability,
    }


def shared_from(stored: Stored, classes: Classes) -> Shared:
    settings, asked = (Settings.of(**stored[name]) for name in ("settings", "asked"))
    rank, channels = map(int, stored["form"])
    scales = Scales(*(float(stored["scales"][name]) for name in ("objects", "lines", "skew")))
    require(
        settings.classes == len(classes)
        and min(scales.objects, scales.lines) > 0
        and max(scales.objects, scales.lines) < 1e5
    )
    return Shared(
        replace(settings, names=classes.names),
        replace(asked, names=classes.names),
        (rank, channels),
        scales,
        tuple(map(float, stored["appearance"])),
        profile_from(stored["profile"], len(classes), channels),
        float(stored["reliability"]),
    )
