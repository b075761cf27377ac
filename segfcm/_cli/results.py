"""Records as a person or a script reads them, and the exit status that they add up to."""

import json
import sys
from collections.abc import Sequence
from itertools import islice
from typing import IO, TYPE_CHECKING, NamedTuple

from segfcm._cli import terminal
from segfcm._cli.terminal import safe, say
from segfcm._run import records
from segfcm._run.records import Record
from segfcm._settings import as_flags
from segfcm._text import plural

if TYPE_CHECKING:
    from segfcm._run.planning import Batch


_MOST_LISTED, _MOST_IN_CELL = 24, 8


class Gates(NamedTuple):
    """The least scores that pass."""

    sa: float | None = None
    dice: float | None = None

    def complaints(self, record: Record) -> list[str]:
        found = []
        if self.sa is not None and record["sa"] < self.sa:
            found.append(f"SA {record['sa']:.3f} is below --min-sa {self.sa:g}")
        each = zip(record["dice"], record["_true_classes"], strict=True)
        if low := [f"{dice:.3f} of {name}" for dice, name in each if dice < (self.dice or 0)]:
            found.append(f"Dice is below --min-dice {self.dice:g}: {listed(low)}")
        if self.dice and record["_invented"]:
            invented = listed(record["_invented"])
            found.append(f"--min-dice fails on a class that the truth does not have: {invented}")
        return found


class ResultPrinter:
    """Shows each record as it comes: one input in full, several as the rows of a table."""

    def __init__(
        self,
        names: Sequence[object],
        as_json: bool,
        quiet: bool,
        gates: Gates,
        scored: bool,
        stream: IO[str] | None = None,
        verbose: bool = False,
    ) -> None:
        self._json = as_json
        self._quiet = quiet
        self._gates = gates
        self._scored = scored
        self._stream = stream or sys.stdout
        self._several = len(names) > 1
        self._verbose = verbose
        widest = max(len(safe(name)) for name in (*names, "input"))
        self._widths = [widest, -7, -6, -6, 1] if scored else [widest, -7, 1]
        self._failed: list[str] = []
        self._said: set[str] = set()
        self._low = self._done = self._skipped = 0
        self._sums = [0.0, 0.0]
        self.centers: records.UsualCenters | None = None  # set if the labels mean the same in all

    def introduce(self, reasons: Sequence[str], warnings: Sequence[str]) -> None:
        """Show what a shared model has to tell once, and not again for each input."""
        for reason in reasons if self._several and not (self._quiet or self._json) else ():
            self._say(safe(reason))
        for warning in () if self._quiet else warnings:
            terminal.warn(f"the model: {warning}")
        self._said.update(warnings)

    def add(self, record: Record) -> None:
        """The record gets its `failed_gates` here."""
        name = records.name_of(record)
        thumbnail = record.get("_thumbnail")
        if "error" not in record and self._gates != Gates():
            record["failed_gates"] = self._gates.complaints(record)
        if self._json:
            say(json.dumps(records.public(record)))
        if "error" in record:
            self._failed.append(name)
            terminal.complain(f"{name}: {record['error']}")
            return
        for warning in () if self._quiet else record.get("warnings", ()):
            if warning not in self._said:
                terminal.warn(f"{name}: {warning}")
        if (
            (size := record.get("_pixel_size"))
            and self._several
            and not self._quiet
            and size not in self._said
        ):
            self._said.add(size)
            terminal.note(f"{name}, and any like it: {size}")
        self._done += 1
        if self.centers:
            self.centers.add(record)
        self._skipped += bool(record.get("skipped"))
        if self._scored:
            self._sums = [self._sums[0] + record["sa"], self._sums[1] + _mean(record["dice"])]
        if not (self._json or self._quiet):
            if self._several:
                self._row(record)
            else:
                self._in_full(record, thumbnail)
        for complaint in record.get("failed_gates", ()):
            self._low += 1
            terminal.complain(f"{name}: {complaint}")

    def give_up(self, left: Sequence[Record], cause: str) -> None:
        """One line for all the inputs that were not reached."""
        terminal.complain(cause)
        for record in left:
            self._failed.append(records.name_of(record))
            if self._json:
                say(json.dumps(record | {"error": cause}))

    def finish(self) -> int:
        """Sum up, and return the exit status."""
        if self._several and not self._quiet:
            if self._scored and self._done and not self._json:
                means = (f"{total / self._done:.2f}" for total in self._sums)
                self._say(terminal.aligned(["mean", "", *means, ""], self._widths), "bold")
            self._usual_centers()
            summary = f"{self._done} done"
            if self._skipped:
                summary += f" ({self._skipped} of them earlier)"
            if self._failed:
                summary += f", {len(self._failed)} failed: {listed(self._failed)}"
            terminal.note(summary)
        return 1 if self._failed else 3 if self._low else 0

    def _usual_centers(self) -> None:
        from segfcm._pages.palette import in_words

        for label, name, center, is_rgb in islice(self.centers or (), _MOST_LISTED):
            usual = in_words(center, is_rgb)
            line = safe(f"label {label}{name and f' ({name})'} is typically {usual}")
            if is_rgb and terminal.colorful(sys.stderr):
                line += terminal.painted(" ██", [*map(round, center)])
            say(line, "", sys.stderr)

    def _say(self, line: str, style: str = "") -> None:
        say(line, style, self._stream)

    def _row(self, record: Record) -> None:
        if self._done == 1:
            names = record.get("names")
            heads = ["input", "classes"]
            heads += ["SA", "Dice"] if self._scored else []
            shares = f"shares of {', '.join(names)}" if names else "shares"
            heads.append(safe(shares) if "shares" in record else "")
            self._say(terminal.aligned(heads, self._widths), "bold")
        scores = (f"{record['sa']:.2f}", f"{_mean(record['dice']):.2f}") if self._scored else ()
        words = _shortened([f"{share:5.1f}%" for share in record.get("shares", ())])
        if record.get("preset") not in (None, "plain"):
            words.append(f" --preset {record['preset']}")
        if "runner_up" in record:
            words.append(f" (runner-up -k {record['runner_up']})")
        cells = [records.name_of(record), str(record["classes"]), *scores, " ".join(words)]
        self._say(terminal.aligned(list(map(safe, cells)), self._widths))

    def _in_full(self, record: Record, thumbnail: list[list[int]] | None) -> None:
        target = f" -> {record['output']}" if record.get("output") else ""
        earlier = " (done earlier)" if record.get("skipped") else ""
        self._say(safe(f"{record['input']}{target}{earlier}"), "bold")
        if "runner_up" in record:
            self._say(f"chose -k {record['classes']}; the runner-up is {record['runner_up']}")
        if record.get("centers"):
            self._classes(record, thumbnail)
        if self._scored:
            self._say(f"SA {record['sa']:.2f}", "bold")
            for name in ("Dice", "Jaccard"):
                each = " ".join(f"{value:.2f}" for value in record[name.lower()][:_MOST_LISTED])
                self._say(f"{name} {_mean(record[name.lower()]):.2f} (by true class: {each})")
        if record.get("reliability") is not None:
            self._say(f"reliability {record['reliability'] // 1:.0f} of 100")
        for reason in record.get("reasons") or ():
            self._say(safe(reason))
        if record.get("settings") and self._verbose:
            ending = "converged after" if record["converged"] else "stopped at"
            self._say(f"{ending} {plural(record['iterations'], 'iteration')}", "dim")
        if record.get("settings") and (
            self._verbose or not self._stream.isatty()
        ):  # scripts read them
            self._say(safe("settings: " + terminal.quoted(as_flags(record["settings"]))), "dim")

    def _classes(self, record: Record, thumbnail: list[list[int]] | None) -> None:
        from segfcm._pages.palette import colors

        count = record["classes"]
        columns = {
            "label": list(map(str, record.get("label_values") or range(1, count + 1))),
            "name": record.get("names"),
            "share": [f"{share:.1f}%" for share in records.shares(record)],
            **_sizes(record),
            "center": [
                ", ".join(_shortened([f"{value:.5g}" for value in center]))
                for center in record["centers"]
            ],
        }
        shown = [[head, *cells[:_MOST_LISTED]] for head, cells in columns.items() if cells]
        rows = [list(map(safe, row)) for row in zip(*shown, strict=True)]
        numeric = [at for at, head in enumerate(rows[0]) if head not in ("name", "center")]
        palette = colors(record["classes"]).tolist()
        in_color = terminal.colorful(self._stream)
        for k, line in enumerate(terminal.table(rows, numeric)):
            self._say(
                (terminal.painted("██ ", palette[k]) if k else "   ") + line if in_color else line
            )
        if record["classes"] > _MOST_LISTED:
            self._say(f"and {record['classes'] - _MOST_LISTED} more; --json lists them all")
        if thumbnail and in_color:
            for upper, lower in zip(thumbnail[::2], thumbnail[1::2] or thumbnail, strict=False):
                pairs = zip(upper, lower, strict=True)
                self._say("".join(terminal.painted("▀", palette[a], palette[b]) for a, b in pairs))


def _sizes(record: Record) -> dict[str, list[str]]:
    """The classes' sizes, by their heading."""
    unit = record.get("size_unit", "pixels")
    found = dict[str, list[str]]()
    if "sizes" in record:
        found |= size_columns(record["sizes"], unit)
    if soft := record.get("soft_sizes", record.get("soft_counts")):
        unit, sizes = list(size_columns(soft, unit).items())[-1]
        found[f"{unit} by memberships"] = sizes
    return found


def size_columns(sizes: list[float], unit: str) -> dict[str, list[str]]:
    """Sizes as every command prints them, by their unit. Volumes in mm^3 are given in ml too."""
    columns = {unit: sizes}
    if unit == "mm^3":
        columns["ml"] = [size / 1000 for size in sizes]
    return {
        name: [f"{size:.0f}" if 1e5 < size < 1e12 else f"{size:.6g}" for size in column]
        for name, column in columns.items()
    }


def listed(names: Sequence[object]) -> str:
    shown = ", ".join(map(str, names[:_MOST_LISTED]))
    return shown if len(names) <= _MOST_LISTED else f"{shown} and {len(names) - _MOST_LISTED} more"


def _shortened(words: list[str]) -> list[str]:
    return words if len(words) <= _MOST_IN_CELL else [*words[:_MOST_IN_CELL], "..."]


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)


def tell_of_inputs(batch: "Batch", quiet: bool, tells_skipped: bool = False) -> None:
    for warning in batch.warnings:
        terminal.warn(warning)
    if batch.slices_folder and not quiet:
        terminal.note(f"{batch.slices_folder} looks like slices; --stack z makes them one volume")
    if batch.skipped and tells_skipped and not quiet:
        terminal.note(f"passed over as earlier outputs, masks or truths: {listed(batch.skipped)}")
    if batch.unread and not quiet:
        terminal.note(
            f"passed over, since segfcm does not read them: {listed(batch.unread)}; "
            "if they hold images, export those as TIFF"
        )
