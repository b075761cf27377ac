"""`--save-model`: one model, fitted on all the inputs."""

from collections.abc import Sequence
from dataclasses import replace

from segfcm._image.image import Image
from segfcm._io.source import FileProblem
from segfcm._model import Model
from segfcm._pipeline import core
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._threads import Progress, thread_limit


def fit(jobs: Sequence[Job], request: Request, progress: Progress) -> Model:
    """Inputs that cannot be read are left out here, and fail when their turn comes."""
    with thread_limit(request.settings.threads):
        return core.fit(_JobImages(jobs, request), request.settings, progress)


class _JobImages(Sequence[Image | None]):
    """Each job's image, read whenever it is asked for, so that only one is in memory."""

    def __init__(self, jobs: Sequence[Job], request: Request) -> None:
        self._jobs, self._request = jobs, request

    def __len__(self) -> int:
        return len(self._jobs)

    def __getitem__(self, index: int) -> Image | None:  # type: ignore[override]
        job = self._jobs[index]
        if job.problem:
            return None
        without_truth = {role: path for role, path in job.companions.items() if role != "truth"}
        try:
            with OpenInput(replace(job, companions=without_truth), self._request) as files:
                image = files.image()
        except FileProblem:
            return None
        return image if image.has_pixels else None
