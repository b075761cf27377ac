"""Which folder, entry and strokes belong to the images that `paint` was given."""

import glob
import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from segfcm._io.formats import split_name
from segfcm._io.source import FileProblem
from segfcm._io.writing import writing_to
from segfcm._paint.marks import place_for_marks
from segfcm._paint.project import Entry, entries_in
from segfcm._run.jobs import Job, Request
from segfcm._run.stamps import digest_of, drawn_on, of_pixels

SET_ASIDE = "set-aside"  # the folder for strokes whose image has changed
_KNOWN_BY_PIXELS = 8  # of the first images, and as many of the marked ones
_SAME = 2 / 3  # of the smaller of two sets of images: so much makes them one project
_SHORT = 12  # letters of a digest of a name


class Images:
    """The jobs' images, as a project in the `folder` knows them."""

    def __init__(self, jobs: Sequence[Job], request: Request, folder: Path) -> None:
        self.jobs = jobs
        self.folder = folder
        self._request = request
        self._digests: dict[int, str] = {}

    def digest(self, index: int) -> str:
        """Of its pixels."""
        if index not in self._digests:
            self._digests[index] = of_pixels(self.jobs[index], self._request)
        return self._digests[index]

    def identity(self) -> Entry:
        return Entry(images=self._some_digests(), places=self._places(), stems=self._stems())

    def _some_digests(self) -> list[str]:
        """Of the first few inputs, of the first few with strokes, and of those drawn on since."""
        marked = [at for at, job in enumerate(self.jobs) if "scribbles" in job.companions]
        for index in (*range(len(self.jobs))[:_KNOWN_BY_PIXELS], *marked[:_KNOWN_BY_PIXELS]):
            with suppress(FileProblem):
                self.digest(index)
        return list(self._digests.values())

    def _places(self) -> list[str]:
        def way_to(path: Path) -> str:
            with suppress(ValueError):  # on Windows, there is none between two drives
                return os.path.relpath(os.path.realpath(path), os.path.realpath(self.folder))
            return os.path.realpath(path)

        return [digest_of([way_to(job.input.path), job.input.page])[:_SHORT] for job in self.jobs]

    def _stems(self) -> list[str]:
        return [digest_of([job.stem.casefold()])[:_SHORT] for job in self.jobs]

    def own_entry(self, entries: Sequence[Entry]) -> Entry | None:
        """By where the images lie, since one may be retaken; or else by their pixels."""
        for key, ours in (("places", self._places), ("images", self._some_digests)):
            shares = [_shared(getattr(entry, key), ours()) for entry in entries]
            if max(shares, default=0) >= _SAME:
                return entries[shares.index(max(shares))]
        return None

    def entry_among(self, entries: Sequence[Entry]) -> Entry | None:
        """One that knows no images is theirs too, unless the folder has only others' strokes."""
        has_marks = any("scribbles" in job.companions for job in self.jobs)
        is_heir = has_marks or not any(self.folder.glob("*_scribbles.*"))
        unknown = (entry for entry in entries if is_heir and not entry.images)
        return self.own_entry(entries) or next(unknown, None)

    def changed(self) -> list[int]:
        """Those under whose names lie strokes that were drawn on other pixels."""
        stamped = ((at, drawn_on(job)) for at, job in enumerate(self.jobs))
        return [at for at, digest in stamped if digest and self._is_other_than(at, digest)]

    def _is_other_than(self, index: int, digest: str) -> bool:
        with suppress(FileProblem):
            return self.digest(index) != digest
        return False

    def shares_names_with(self, entries: Sequence[Entry]) -> bool:
        stems = set(self._stems())
        return any(stems.intersection(entry.stems) for entry in entries)

    def sort_strokes(self) -> list[Path]:
        """Set aside the strokes of images that have changed, and give those images' paths.

        Strokes that were set aside come back with their image.
        """
        changed = self.changed()
        with writing_to(self.folder):
            for at in changed:
                marks = self.jobs[at].companions["scribbles"]
                target = self._aside(self.jobs[at], str(drawn_on(self.jobs[at])), marks)
                target.parent.mkdir(exist_ok=True)
                taken = (target.with_name(f"{n}-{target.name}") for n in count(2))
                if target.exists():  # earlier strokes on the same pixels make room
                    target.rename(next(path for path in taken if not path.exists()))
                marks.rename(target)
            for at, job in enumerate(self.jobs):
                place = place_for_marks(job)
                pattern = self._aside(job, "*", place).name.replace(job.stem, glob.escape(job.stem))
                if not place.exists() and any((self.folder / SET_ASIDE).glob(pattern)):
                    with suppress(FileProblem, FileNotFoundError):
                        self._aside(job, self.digest(at), place).rename(place)
        return [self.jobs[at].input.path for at in changed]

    def _aside(self, job: Job, digest: str, marks: Path) -> Path:
        return self.folder / SET_ASIDE / f"{job.stem}-{digest[:_SHORT]}{split_name(marks)[1]}"


def _shared(theirs: Collection[str], ours: Collection[str]) -> float:
    return len({*theirs} & {*ours}) / max(min(len({*theirs}), len({*ours})), 1)


def folder_for(named: Path | None, images_for: Callable[[Path], Images]) -> Path:
    """The one that has these images' project, or else the first in which they disturb no other."""
    numbered = sorted(Path().glob("scribbles-[0-9]*"))
    for folder in [named] if named else [Path("scribbles"), *numbered]:
        if (entries := entries_in(folder)) and images_for(folder).own_entry(entries):
            return folder
    for number in count(1):
        folder = named or Path("scribbles" if number == 1 else f"scribbles-{number}")
        images = images_for(folder)
        if named and (changed := images.changed()):
            job = images.jobs[changed[0]]
            raise ValueError(
                f"{job.companions['scribbles']} was drawn on another image than {job.input.path}; "
                "name another folder with --scribbles"
            )
        if named or not (images.shares_names_with(entries_in(folder)) or images.changed()):
            break
    return folder
