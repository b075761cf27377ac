"""The model of a run of `segment`, if it has one: loaded, fitted, trained or shared by a batch."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from segfcm._batch.sharing import can_share, required
from segfcm._cli import terminal
from segfcm._io import models
from segfcm._model import FittedModel
from segfcm._run import shared_model
from segfcm._run.jobs import Job, Request
from segfcm._settings import Settings
from segfcm._text import SettingsError, flag, with_flags
from segfcm._threads import Progress


def with_model(
    jobs: Sequence[Job], request: Request, save_to: Path | None, progress: Progress, quiet: bool
) -> Request:
    if request.model:
        return request
    is_marked = ["scribbles" in job.companions for job in jobs if not job.problem]
    is_trained, are_several = any(is_marked), len(jobs) > 1
    if is_trained:
        request = shared_model.with_paints(jobs, request)
    if request.batch == "separate":
        if is_trained and not all(is_marked):
            raise SettingsError("--batch separate needs scribbles for every input; leave it out")
        return request
    if save_to or (are_several and (is_trained or request.batch == "fixed")):
        return replace(request, model=_fitted(jobs, request, save_to, progress))
    is_together = request.batch == "together" or request.settings.model == "auto"
    if are_several and is_together and _can_share(jobs, request):
        request = shared_model.with_implied_model(jobs, request, progress)
        if not quiet:
            terminal.note(_what_is_shared(request.model))
    return request


def _can_share(jobs: Sequence[Job], request: Request) -> bool:
    """Scribbles and priors say what the classes are."""
    roles = {role for job in jobs for role in job.companions}
    return roles <= {"mask", "truth"} and can_share(request.settings)


def sharing_in_words(request: Request, inputs: int) -> str:
    model = request.model
    if not model:
        return "Nothing: each input is segmented by itself." if inputs > 1 else "Nothing."
    if model.is_trained:
        return "One model, which was learned from scribbles."
    return _what_is_shared(model) if model.shared else "One model, with fixed centers."


def _what_is_shared(model: FittedModel | None) -> str:
    if not model:
        return "The inputs have no kind of image in common, so each is segmented by itself."
    preset = f", --preset {model.notes.preset}" if model.notes.preset else ""
    return (
        f"The inputs share -k {len(model.classes)}{preset} and the meaning of each label; "
        "--batch separate turns that off."
    )


def _fitted(
    jobs: Sequence[Job], request: Request, path: Path | None, progress: Progress
) -> FittedModel:
    """Fit a model, and save it if asked. A resumed batch keeps the one that it has.

    One that is trained comes out the same again, unless its scribbles have changed.
    """
    is_trained = any("scribbles" in job.companions for job in jobs)
    if path and request.skip_existing and path.exists() and not is_trained:
        return loaded(path, request.settings, request.batch)
    try:
        if request.batch == "together" and _can_share(jobs, request):
            model = required(shared_model.together(jobs, request, progress))
        else:
            model = shared_model.fit(jobs, request, progress)
        if path:
            models.save(path, model)
    except ValueError as error:
        raise ValueError(f"{path or 'the model'}: {with_flags(error)}") from None
    return model


def loaded(path: Path, settings: Settings, batch: str | None) -> FittedModel:
    model = models.load(path)
    stored, defaults = model.as_settings().as_dict(), Settings().as_dict()
    stored["preset"], defaults["preset"] = model.notes.preset, "auto"
    asked = model.shared.asked.as_dict() if model.shared else {}
    for name, value in settings.as_dict().items():
        agrees = value in (stored.get(name), defaults.get(name), asked.get(name))
        if name not in ("noise", "seed", "min_size") and not agrees:
            raise SettingsError(f"{flag(name)} contradicts the model in {path}; leave it out")
    if settings.names and len(settings.names) != len(model.classes):
        raise SettingsError(f"{path} has {len(model.classes)} classes; give as many --names")
    if batch == "together" and not (
        model.shared or model.is_trained or model.notes.preset == "ihc"
    ):
        raise SettingsError(f"{path} has fixed classes; save it again with --batch together")
    model = model.with_settings(**settings.given("names", "min_size", "noise"))
    return replace(model, shared=None) if batch == "fixed" else model


def load_networks(request: Request, has_scribbles: bool) -> None:
    """Before any input is read, so that a download or its failure is told once."""
    from segfcm._steps.features.deep import DeepFeatures

    if not (request.model or has_scribbles):
        raise SettingsError("--features deep needs scribbles; add --scribbles PATH")
    DeepFeatures().load()
