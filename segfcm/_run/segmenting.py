"""What `segment` does with one job: it is recalled, or labelled in memory or block by block."""

import time
from types import ModuleType

from segfcm._io.formats import require_large_extra
from segfcm._run import in_memory
from segfcm._run.jobs import Job, Request
from segfcm._run.ownership import check_replaceable, place_of, stale_warnings
from segfcm._run.records import Record
from segfcm._run.stamps import is_done, stamped
from segfcm._threads import Progress


def segment_job(job: Job, request: Request, progress: Progress = None) -> Record:
    began = time.perf_counter()
    record: Record = {"output": str(job.output)}
    route = _blockwise(request) if job.blockwise else in_memory
    origin = stamped(job, request)
    origin.update(place=place_of(job), is_named=job.is_named)
    if request.skip_existing and is_done(job, request, origin["made_from"]):
        record |= route.recall(job, request) | {"skipped": True}
    else:
        before = check_replaceable(job, request, origin["made_from"]["input"])
        record |= route.segment(job, request, origin, progress)
        now = origin | record | {"labels": record.pop("_labels", None)}
        record["warnings"] = record["warnings"] + stale_warnings(job, request, before, now)
    if request.view_side and "_view" not in record:
        from segfcm._run.job_views import view_from_files

        record["_view"] = view_from_files(job, request, record)
    record["seconds"] = round(time.perf_counter() - began, 3)
    return record


def _blockwise(request: Request) -> ModuleType:
    require_large_extra("zarr")
    from segfcm._run import blocks

    blocks.refuse_unfit(request)
    return blocks
