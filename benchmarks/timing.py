"""Times that can be compared, on a machine whose speed drifts."""

import statistics
import time
from collections.abc import Callable

# A script that runs segfcm's command line, and then prints the process's peak bytes.
PEAK_MEMORY = """
import atexit, runpy
def peak():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
atexit.register(lambda: print(1024 * peak()))
runpy.run_module("segfcm", run_name="__main__")
"""


def side_by_side(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The median seconds of each work. They take turns, after a first run that does not count."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
