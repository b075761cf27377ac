"""Which inputs of a run are unlike the others, by their classes' shares."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence

from segfcm._run.records import Record, class_names, is_one_class

Oddity = tuple[float, str]  # how far it is from the others; and in words, if that is unusual
_USUAL: Oddity = (0.0, "")
_FEWEST_FOR_SPREAD = 5  # inputs; in fewer, a spread cannot be told
_FEWEST_INPUTS = 3  # of a run; of two, neither is the odd one
_UNUSUAL = 3.5  # robust deviations from the median, as Iglewicz and Hoaglin advise
_LEAST_DEVIATION = 0.5  # percent, so that in a uniform batch a trifle is not unusual
_EXCESS = 15  # points that a share must lie above the others', where they are few
_EXCESS_RATIO = 2


def oddities(records: Sequence[Record]) -> list[Oddity]:
    """Each is compared with those that have the same warnings. One class says nothing of them."""
    done = [record for record in records if "shares" in record]
    groups = defaultdict[tuple[str, ...], list[Record]](list)
    for record in done:
        if not is_one_class(record):
            groups[tuple(record.get("warnings", ()))].append(record)
    found: dict[int, Oddity] = {}
    for warnings, group in groups.items():
        if len(group) >= _FEWEST_FOR_SPREAD:
            found |= zip(map(id, group), _among_many(group), strict=True)
        elif len(done) >= _FEWEST_INPUTS and not warnings:
            background = statistics.mode(_largest_class(record) for record in done)
            found |= {id(record): _among_few(record, group, background) for record in group}
    return [found.get(id(record), _USUAL) for record in records]


def _largest_class(record: Record) -> int:
    return int(record["shares"].index(max(record["shares"])))


def _in_words(record: Record, at: int, usual: float) -> str:
    return f"{class_names(record)[at]} has {record['shares'][at]:.1f}%, and {usual:.1f}% is usual"


def _among_many(records: Sequence[Record]) -> list[Oddity]:
    classes = Counter(len(record["shares"]) for record in records).most_common(1)[0][0]
    columns = list(zip(*(r["shares"] for r in records if len(r["shares"]) == classes), strict=True))
    middles = [statistics.median(column) for column in columns]
    spreads = [
        max(1.4826 * statistics.median(abs(x - middle) for x in column), _LEAST_DEVIATION)
        for column, middle in zip(columns, middles, strict=True)
    ]

    def oddity(record: Record) -> Oddity:
        shares = record["shares"]
        if len(shares) != classes:
            return _UNUSUAL, f"it has {len(shares)} classes, and most have {classes}"
        far, at = max((abs(shares[k] - middles[k]) / spreads[k], k) for k in range(classes))
        return far, _in_words(record, at, middles[at]) if far > _UNUSUAL else ""

    return [oddity(record) for record in records]


def _among_few(record: Record, group: Sequence[Record], background: int) -> Oddity:
    """Whether a class other than the `background` has far more of it than of the others."""
    shares = record["shares"]
    others = [each["shares"] for each in group if each is not record]
    for at, share in enumerate(shares):
        usual = statistics.median([own[at] for own in others if len(own) == len(shares)] or [0])
        if at != background and share > max(_EXCESS_RATIO * usual, usual + _EXCESS):
            return _UNUSUAL, _in_words(record, at, usual)
    return _USUAL
