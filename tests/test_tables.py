"""`segfcm cluster`: each way of saving a table gives the clean table's result, or a message."""

import csv
from pathlib import Path

import numpy as np
import pytest

TRUTH = np.arange(60) % 3
VALUES = (
    TRUTH[:, None] * (900, -4, 2) + np.random.default_rng(0).normal(500, (40, 0.3, 0.2), (60, 3))
).round(2)
HEADER = ["größe", "weight", "depth", "kind"]
ROWS = [[*map(str, values), "abc"[true]] for values, true in zip(VALUES, TRUTH, strict=True)]


def text(rows=(HEADER, *ROWS), delimiter=",", change=str, end="\n"):
    return "".join(delimiter.join(map(change, row)) + end for row in rows)


def german(cell):
    return cell if cell.isalpha() else f"{float(cell):_.2f}".replace(".", ",").replace("_", ".")


FORMS = {
    "no header": text(ROWS).encode(),
    "tabs": text(delimiter="\t").encode(),
    "spaces": text(delimiter="   ").encode(),
    "padded": text(delimiter=" , ", end=" \r\n").encode(),
    "old line ends": text(end="\r").encode(),
    "decimal commas": text(delimiter=";", change=lambda cell: cell.replace(".", ",")).encode(),
    "decimal commas, no header": text(ROWS, ";", lambda cell: cell.replace(".", ",")).encode(),
    "quoted decimal commas": text(change=lambda cell: '"' + cell.replace(".", ",") + '"').encode(),
    "thousands": text(delimiter=";", change=german).encode(),
    "sep line": ("sep=;\n" + text(delimiter=";")).encode(),
    "trailing delimiters": text(end=",,\n").encode(),
    "titles": ("Survey of 2024,,,\nExported,2024\n\n" + text()).encode(),
    "empty rows": text([HEADER, [""] * 4, *ROWS[:9], [], *ROWS[9:], []]).encode(),
    "id": text(
        [["ID", *HEADER], *([str(7919 * i % 1000), *row] for i, row in enumerate(ROWS))]
    ).encode(),
    "index": text([str(i), *row] for i, row in enumerate(ROWS)).encode(),
    "ids with points": text(
        [["id", *HEADER], *([f"{i}.0", *row] for i, row in enumerate(ROWS))]
    ).encode(),
    "marks by column": text([[row[0].replace(".", ","), *row[1:]] for row in ROWS], ";").encode(),
    "row names": text([HEADER, *([f"r{i}", *row] for i, row in enumerate(ROWS))]).encode(),
    "numbered header": text([["0", "1", "2", "3"], *ROWS]).encode(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
}


def written(path="labels/t.csv"):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(cli, form):
    Path("clean.csv").write_text(text(), "utf-8")
    Path("t.csv").write_bytes(FORMS[form])
    clean, found = (
        cli(f"cluster {name}.csv -k 3 --truth-column -1 --json").record for name in ("clean", "t")
    )
    assert (found["sa"], found["counts"]) == (100, [20, 20, 20])
    assert found["centers"] == clean["centers"]


def test_the_table_comes_back_with_its_cells_as_text(cli):
    rows = [
        ["=cmd()", *HEADER],
        *(
            [note, *row]
            for note, row in zip(["007", "@x", "a,b", "-", "-x"] * 12, ROWS, strict=True)
        ),
    ]
    with open("t.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    cli("cluster t.csv -k 3 --memberships --columns größe,3-4 --truth-column kind --min-sa 100")
    header, *body = written()
    assert header == ["'=cmd()", *HEADER, "label", "membership_1", "membership_2", "membership_3"]
    assert [row[0] for row in body[:5]] == ["007", "'@x", "a,b", "-", "'-x"]
    assert [row[1:5] for row in body] == ROWS
    assert [int(row[5]) for row in body] == (TRUTH + 1).tolist()
    assert all(sum(map(float, row[6:])) == pytest.approx(1, abs=1e-4) for row in body)


def test_no_row_is_dropped(cli):
    rows = [list(row) for row in ROWS]
    rows[0][1], rows[4][2], rows[7][1] = "?", "NA", ""
    Path("t.csv").write_text(text([*rows, ["?", "?", "?", "a"], ["Source: ours"]]))
    warnings = cli("cluster t.csv -k 3 --json --truth-column 4").record["warnings"]
    assert "3 missing cell(s) in 3 row(s)" in warnings[0]
    assert "2 row(s)" in warnings[1]
    assert [int(row[-1]) > 0 for row in written()] == [True] * 60 + [False] * 2


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ("", "", "empty"),
        ("a,b\nx,y\n", "", "no column of numbers"),
        ("PK\x03\x04\0\0", "", "export it as CSV"),
        (text([*ROWS, ["1", "2 kg", "3", "a"]]), "", "line 61 has '2 kg'"),
        (text([*ROWS, ["1", "2", "3", "a", "5"]]), "", "line 61 has 5 cells"),
        (text([*ROWS[:9], ['"1'], *ROWS]), "", "quote"),
        ("a\tb\n1,234\t5\n2,345\t6\n7,000\t1\n", "", "--decimal"),
        (text(), "--truth-column 0", "1 to 4"),
        (text(), "--columns height", "größe"),
        (text(), "--columns weight,kind", "line 2"),
        (text(), "-o t.csv", "would replace"),
    ],
)
def test_what_cannot_be_read_names_its_cause(cli, content, flags, cause):
    Path("t.csv").write_text(content, "utf-8")
    (message,) = cli(f"cluster t.csv -k 2 {flags}", status=1).errors
    assert "t.csv" in message
    assert cause in message
    assert Path("t.csv").read_text("utf-8") == content


def test_the_penalty_is_off_unless_asked_for(cli):
    Path("t.csv").write_text(text(sorted(ROWS, key=lambda row: row[-1])))
    assert cli("cluster t.csv --json").record["settings"]["penalty"] == "none"
    record = cli("cluster t.csv -k 3 --model pkmfcm --gamma cv --json").record
    assert (record["settings"]["neighbors"], len(record["gamma_curve"])) == (2, 10)


@pytest.mark.parametrize(
    ("name", "k", "expected"),
    [
        ("iris", 3, 84),
        ("wine", 3, 96.6),
        ("ionosphere", 2, 70.1),
        ("wdbc", 2, 91.6),
        ("pima", 2, 71.2),
    ],
)
def test_uci_tables(cli, data, name, k, expected):
    line = f"cluster -k {k} --model mfcm --scale n01 --truth-column -1 --json"
    assert cli(line, data / f"uci/{name}.csv").record["sa"] == pytest.approx(expected, abs=0.7)
