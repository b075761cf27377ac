"""The model of a run, if it has one: loaded, fitted, trained or shared by a batch."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from segfcm import __version__
from segfcm._auto.presets import preset_of
from segfcm._batch.modes import Shared, required
from segfcm._cli import terminal
from segfcm._cli.results import listed
from segfcm._io import models
from segfcm._run import shared_model
from segfcm._run.jobs import Job, Request
from segfcm._run.planning import Batch
from segfcm._run.stamps import has_foreign_strokes
from segfcm._settings import Settings
from segfcm._text import SettingsError, flag, with_flags
from segfcm._threads import Progress


def with_model(
    jobs: Sequence[Job], request: Request, save_to: Path | None, progress: Progress, quiet: bool
) -> Request:
    if request.model:
        return request
    if request.scribbles_correct:  # each one's own image, and nothing that is shared
        jobs = [job.without("scribbles") for job in jobs]
    is_marked = ["scribbles" in job.companions for job in jobs if not job.problem]
    if any(is_marked):
        request = shared_model.with_paints(jobs, request)
        if request.batch == "separate" and not all(is_marked):
            raise SettingsError("--batch separate needs scribbles for every input; leave it out")
    mode = shared_model.mode_of(jobs, request, is_kept=bool(save_to))
    if mode == "separate":
        return request
    # A resumed batch keeps its model. One that is trained follows its scribbles.
    if save_to and request.skip_existing and save_to.exists() and not any(is_marked):
        return replace(request, shared=loaded(save_to, request.settings, request.batch))
    if mode == "together" and not save_to:
        request = shared_model.with_implied_model(jobs, request, progress)
        if not quiet:
            terminal.note(_what_is_shared(request.shared))
        return request
    try:
        shared = required(shared_model.fitted(jobs, request, mode, progress))
        if save_to:
            models.save(save_to, shared)
    except ValueError as error:
        raise ValueError(f"{save_to or 'the model'}: {with_flags(error)}") from None
    return replace(request, shared=shared)


def origin_in_words(words: Sequence[str], request: Request, inputs: int) -> dict[str, str]:
    """How a run was made, for its report."""
    return {
        "command": terminal.quoted(["segfcm", *words]),
        "made": f"{time.strftime('%Y-%m-%d %H:%M %Z')}, by segfcm {__version__}",
        "shared": _sharing_in_words(request, inputs),
    }


def _sharing_in_words(request: Request, inputs: int) -> str:
    model = request.model
    if not model:
        return "Nothing: each input is segmented by itself." if inputs > 1 else "Nothing."
    if model.is_trained:
        return "One model, which was learned from scribbles."
    return (
        _what_is_shared(request.shared)
        if request.shared.reference
        else "One model, with fixed centers."
    )


def _what_is_shared(shared: Shared) -> str:
    model, reference = shared
    if not (model and reference):
        return "The inputs have no kind of image in common, so each is segmented by itself."
    preset = f" and --preset {model.messages.preset}" if model.messages.preset else ""
    how = "The exposure of each is fitted"
    if reference.shares_centers:
        how = "The centers are shared"
    return (
        f"The inputs share -k {len(model.classes)}{preset}. {how}; --batch separate shares nothing."
    )


def with_loaded(request: Request, path: Path) -> Request:
    if request.batch == "separate":
        raise SettingsError("--batch separate shares no model; leave it out, or the model")
    shared = loaded(path, request.settings, request.batch)
    return replace(request, shared=shared, is_model_loaded=True)


def loaded(path: Path, settings: Settings, batch: str | None) -> Shared:
    model, reference = models.load(path)
    assert model
    stored = model.as_settings().as_dict()
    defaults = Settings().as_dict()
    stored["preset"] = model.messages.preset
    defaults["preset"] = "auto"
    asked = reference.asked.as_dict() if reference else {}
    for name, value in settings.as_dict().items():
        agrees = value in (stored.get(name), defaults.get(name), asked.get(name))
        if name not in ("noise", "seed", "min_size") and not agrees:
            raise SettingsError(f"{flag(name)} contradicts the model in {path}; leave it out")
    if settings.names and len(settings.names) != len(model.classes):
        raise SettingsError(f"{path} has {len(model.classes)} classes; give as many --names")
    if batch == "together" and not (
        reference or model.is_trained or preset_of(model.messages.preset).has_fixed_classes
    ):
        raise SettingsError(f"{path} has fixed classes; save it again with --batch together")
    return Shared(model.with_settings(settings), None if batch == "fixed" else reference)


def load_networks(request: Request, has_scribbles: bool) -> None:
    """Before any input is read, so that a download or its failure is told once."""
    from segfcm._scribbles.context import DeepFeatures

    if not (request.model or has_scribbles):
        raise SettingsError("--features deep needs scribbles; add --scribbles PATH")
    DeepFeatures().load()


def check_scribbles(batch: Batch, path: Path, request: Request, quiet: bool) -> None:
    """Marks that belong to no input would be ignored without a word, or teach nonsense."""
    if not (path.exists() or "*" in str(path)):
        raise ValueError(f"the scribbles {path} do not exist; check the path")
    if not any("scribbles" in job.companions or job.problem for job in batch.jobs):
        raise ValueError(
            f"the scribbles {path} match no input; name each as its image, or as STEM_scribbles"
        )
    for job in batch.jobs:
        marks = job.companions.get("scribbles")
        if marks != path and has_foreign_strokes(job, request):
            raise ValueError(
                f"{job.input.path}: the scribbles {marks} were drawn on another image of that "
                "name; name the folder with this one's, or that file itself to use it anyway"
            )
    if batch.unused_scribbles and not quiet and len(batch.jobs) > 1:
        terminal.warn(f"these scribbles match no input: {listed(batch.unused_scribbles)}")
