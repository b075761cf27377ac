"""Whether a model can label an image at all, and the image with the model's channels."""

from segfcm._choose.defaults import KINDS
from segfcm._classify.learned import Learned
from segfcm._image.image import Image
from segfcm._image.working import is_gray_as_rgb, to_gray, with_channels
from segfcm._model import FittedModel
from segfcm._solver.objective import NEIGHBORS
from segfcm._text import Message, plural

_TURNED_GRAY = Message(
    "it is in color and the model is for one channel, so its brightness was used; "
    "if the model was trained on one of the colors, pick that with --channels"
)


def matched(model: FittedModel, image: Image) -> tuple[Image, list[str]]:
    """The image, and a warning if it had to lose its color. Raises ValueError if it cannot fit."""
    _check_rank(model, image)
    _check_priors(model, image)
    channels = model.classes.channels
    if model.intake.gray or image.channels == channels:
        return image, []
    if model.is_trained and image.channels == 1:
        return with_channels(image, channels), []
    if channels == 1 and is_gray_as_rgb(image):
        return to_gray(image), []
    if channels == 1 and model.is_trained and image.channels == 3 and not model.picked_channels:
        return to_gray(image), [_TURNED_GRAY]
    way = "use images of one kind, or fit the model with `gray=True`"
    if model.picked_channels:
        way = f"it was fitted on channel {', '.join(model.picked_channels)}, so give it only that"
    raise ValueError(
        Message(f"it has {plural(image.channels, 'channel')}, but the model {channels}; {way}")
    )


def rank_of(model: FittedModel) -> int | None:
    """Whether it is for tables (1), pictures (2) or volumes (3); None if it serves them all."""
    if isinstance(model.classifier, Learned):
        return model.classifier.features.rank
    if model.objective.penalty == "none":
        return None
    return next(rank for rank, sizes in NEIGHBORS.items() if model.objective.neighbors in sizes)


def _check_rank(model: FittedModel, image: Image) -> None:
    rank = rank_of(model) or image.rank
    if rank != image.rank:
        raise ValueError(
            f"it is {KINDS[image.rank]}, but the model was fitted on {KINDS[rank]}; "
            "fit a model on images like this one"
        )


def _check_priors(model: FittedModel, image: Image) -> None:
    wanted = len(model.classes) if model.classifier.needs_priors else 0
    if len(image.layers.get("priors", ())) != wanted:
        way = f"{wanted} `priors`; give those" if wanted else "no `priors`; leave them out"
        raise ValueError(Message(f"the model was fitted with {way}"))
