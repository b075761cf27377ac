"""The server of `segfcm paint`: whom it lets in, what it writes, and which labels it gives."""

import json
import shlex
import shutil
import socket
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
from images import as_bytes, noisy, strokes

FIXTURES = Path(__file__).parent / "fixtures"


def test_it_lets_no_one_in(paint):
    client = paint("in")
    host, port = client.address
    assert (host, client.request("")[0]) == ("127.0.0.1", 200)
    assert paint("in --scribbles in/other").token != client.token
    for path in ("", "start", "picture"):
        assert {client.request(path, token=token)[0] for token in ("", "é", "x" * 32)} == {403}
    for name in ("example.test", f"127.0.0.1.example.test:{port}", f"localhost:{port}@x", ""):
        assert client.request("start", headers={"Host": name})[0] == 403
    for origin in ("http://example.test", "null", f"http://127.0.0.1:{port + 1}"):
        assert client.request("save", {"using": "auto"}, {"Origin": origin})[0] == 403
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.request("start", headers=tunnel)[0] == 200
    for path in ("in/0.png", "../in/0.png", "routes", "save"):
        assert client.request(path)[0] == 404
    for length in ("2000000", "-1", "many"):
        assert client.request("stroke", b"", {"Content-Length": length})[0] == 413
    assert not list(Path().glob("scribbles/[!.]*")) + list(Path().glob("*.json"))


def test_a_wrong_request_changes_nothing(paint):
    client = paint("in")
    wrong = [{"image": 3}, {"image": -1}, {"image": "in/0.png"}, {"z": 1}, {"size": 10**6}]
    wrong += [{"points": points} for points in ([], [[1]], [[1e30, 0]], "a", [[None, 1]])]
    assert {client.stroke(1, (5, 5), **fields)[0] for fields in wrong} == {400}
    assert {client.request("stroke", body)[0] for body in (b"[1]", b"{", b"\xff")} == {400}
    assert client.request("result", image=0, using="../x")[0] == 400
    assert client.request("names", {"names": {"1": "a,b"}})[0] == 409
    assert client.request("names", {"names": {"1": "a", "2": "a"}})[0] == 409
    client.stop()
    assert not Path("scribbles").exists()


def shown_command(cli, client, using):
    return cli("", *shlex.split(client("result", image=0, using=using)["command"])[1:], "-o", "out")


@pytest.mark.parametrize("inputs", ["in", "in/0.png", "in --crop 8:80,4: --names a,b,c"])
@pytest.mark.parametrize("using", ["auto", "fluorescence", "scribbles"])
def test_the_command_gives_the_very_labels_of_the_page(cli, paint, inputs, using):
    Path("scribbles").mkdir()
    for seed in range(2):
        iio.imwrite(f"scribbles/{seed}.png", strokes(noisy((96, 96), seed=seed)[1]))
    client = paint(inputs)
    shown_command(cli, client, using)
    for image, path in enumerate(sorted(Path("out").iterdir())):
        assert np.array_equal(client.labels(using, (0, 0, 96, 96), image), iio.imread(path))


def test_a_large_image_is_labelled_only_where_it_is_seen(cli, paint, monkeypatch):
    from segfcm._paint import shown as labelled

    image, truth = noisy((1100, 4000), noise=0.2)
    tifffile.imwrite("large.tif", as_bytes(image))
    Path("scribbles").mkdir()
    marks = strokes(truth, 60) * (np.arange(4000) < 500)
    iio.imwrite("scribbles/large.png", marks.astype(np.uint8))
    client, sizes, label_box = paint("large.tif"), [], labelled.label_box
    monkeypatch.setattr(
        labelled,
        "label_box",
        lambda m, part, *more: sizes.append(part.count) or label_box(m, part, *more),
    )
    shown_command(cli, client, "scribbles")
    whole = tifffile.imread("out/large.tif")
    for x in (0, 2048):
        assert (
            np.mean(client.labels("scribbles", (0, x, 1024, 1024)) == whole[:1024, x : x + 1024])
            > 0.9995
        )
    assert len(sizes) == 2
    assert max(sizes) < whole.size / 2


def save_nifti(path, values):
    nibabel.save(nibabel.Nifti1Image(values, np.diag([-1, 2, 3, 1])), path)


@pytest.mark.parametrize(
    "name", ["v.nii.gz", "v.npy", "v.ome.tif", "film.gif", "slices --stack z", "slices --stack t"]
)
def test_marks_lie_where_they_were_drawn_in_any_format(cli, paint, name):
    volume = as_bytes(noisy((6, 40, 50))[0])
    save_nifti("v.nii.gz", volume.T)
    np.save("v.npy", volume)
    tifffile.imwrite("v.ome.tif", volume, metadata={"axes": "ZYX"})
    iio.imwrite("film.gif", volume)
    Path("slices").mkdir()
    for z, plane in enumerate(volume):
        iio.imwrite(f"slices/{z}.png", plane)
    client = paint(name)
    plane = {"t" if client("image", image=0)["frames"] > 1 else "z": 2}
    for label, point in enumerate([(45, 3), (7, 30)], 1):
        assert client.stroke(label, point, size=1, **plane)[0] == 200
    client.stop()
    again = paint(name)
    found = again.labels("auto", (0, 0, 40, 50), path="marks", **plane)
    assert (np.argwhere(found).tolist(), found[3, 45]) == ([[3, 45], [30, 7]], 1)
    assert again("state", image=0)["lock"] is None
    shown_command(cli, again, "scribbles")


@pytest.mark.parametrize("name", ["0.png", "0_scribbles.csv"])
def test_other_marks_are_replaced_only_on_request(paint, name):
    Path("scribbles").mkdir()
    if name.endswith("csv"):
        Path("scribbles", name).write_text("x,y,label\n9,9,2\n")
    else:
        iio.imwrite(f"scribbles/{name}", np.pad([[2]], (9, 86)).astype(np.uint8))
    before = Path("scribbles", name).read_bytes()
    client = paint("in")
    status, reason = client.stroke(1, (40, 40))
    client.stop()
    assert (status, Path("scribbles", name).read_bytes()) == (409, before)
    assert b"--overwrite" in reason
    client = paint("in --overwrite")
    client.stroke(1, (40, 40))
    client.stop()
    marks = paint("in").labels("auto", (0, 0, 96, 96), path="marks")
    assert (marks[9, 9], marks[40, 40], Path("scribbles", name).exists()) == (2, 1, True)


def test_marks_that_are_all_erased_leave_no_file(paint):
    client = paint("in")
    client.stroke(1, (-5, -5), (10, 10))
    assert Path("scribbles/0_scribbles.png").exists()
    client.stroke(0, (0, 0), (10, 10), size=9)
    assert not Path("scribbles/0_scribbles.png").exists()


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_stored_names(paint, version):
    Path("scribbles").mkdir()
    shutil.copy(FIXTURES / f"classes-v{version}.json", "scribbles/segfcm-classes.json")
    shutil.copy(FIXTURES / "labels-v3-input.png", "a.png")
    state = paint("a.png")("state")
    assert (state["names"], state["classes"]) == ({"1": "pore", "2": "", "3": "quartz"}, 3)
    assert state["using"] == ("plain" if version >= 3 else "auto")


def test_a_broken_input_does_not_stop_the_others(paint):
    Path("in/0.png").write_bytes(b"\x89PNG broken")
    client = paint("in")
    status, reason = client.request("image", image=0)
    assert (status, reason[:23]) == (409, b"in/0.png: it is damaged")
    client("names", {"names": {"1": "pore"}})
    assert client("result", image=1, using="auto")["labels"]


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("paint none.png", 1, "none.png"),
        ("paint -", 2, "give a file"),
        ("paint in --scribbles in/0.png", 2, "name a folder"),
        ("paint in --save-model mine.json", 2, "--overwrite"),
        ("paint in other", 1, "would share their scribbles"),
    ],
)
def test_refusals(cli, paint, line, status, said):
    Path("mine.json").write_text("{}")
    shutil.copytree("in", "other")
    assert said in cli(line, status=status).errors[0]


def test_a_port_that_is_taken(cli, paint):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "another --port" in cli("paint in --port", taken.getsockname()[1], status=1).err


def draw_two(client):
    assert {client.stroke(label, (9, 20 * label), (60, 20 * label))[0] for label in (1, 2)} == {200}


def test_the_browser_s_token_works_once(paint):
    client = paint("in")
    once = client.server.address_for_once().rpartition("=")[2]
    assert once != client.token
    assert client.request("start", token=once)[0] == 403
    assert [client.request("", token=once)[0] for _ in range(2)] == [303, 403]


def test_strokes_and_names_stay_with_their_images(paint, cli):
    first = paint("in --names pore,rock")
    draw_two(first)
    first.stop()
    kept = Path("scribbles/0_scribbles.png").read_bytes()
    Path("day2").mkdir()
    for name in ("day2/0.png", "other.png"):
        iio.imwrite(name, as_bytes(noisy((96, 96), seed=len(name))[0]))
    for inputs in ("day2", "other.png"):
        client = paint(inputs)
        assert (client("state")["labels"], client("state")["names"]) == ([], {})
        assert client.stroke(0, (9, 20), size=300)[0] == 200
        client("names", {"names": {"1": "cell"}})
        client.stop()
    assert Path("scribbles/0_scribbles.png").read_bytes() == kept
    for command in ("paint", "segment"):
        assert "another image" in cli(command, "day2", "--scribbles", "scribbles", status=1).err
    state = paint("in")("state")
    assert (state["labels"], state["names"]) == ([1, 2], {"1": "pore", "2": "rock"})


def test_names_typed_on_the_page_outlast_the_flag_and_another_tab(paint):
    client = paint("in --names pore,rock")
    client("names", {"names": {"2": "clay"}})
    client("names", {"names": {"3": "quartz"}})
    client.stop()
    client = paint("in --names pore,rock")
    assert [*client("state")["names"].values()] == ["pore", "clay", "quartz"]
    client.stop()
    assert [*paint("in --names a,b")("state")["names"].values()] == ["a", "b"]


def test_a_second_server_on_one_folder_is_refused(paint, cli):
    paint("in")
    assert "another segfcm paint" in cli("paint in --no-browser", status=1).err


def test_another_model_is_replaced_only_on_request(paint, cli):
    cli("segment in -k 2 --save-model model.json")
    theirs, client = Path("model.json").read_bytes(), paint("in")
    draw_two(client)
    assert "holds" in client("save", {"using": "scribbles"})
    assert Path("model.json").read_bytes() == theirs
    assert "holds" not in client("save", {"using": "scribbles", "replace": True})
    assert "holds" not in client("save", {"using": "scribbles"})
    assert "learned from strokes" in client("save", {"using": "auto"})["holds"]
    assert "learned" in json.loads(Path("model.json").read_text())


def test_a_folder_that_goes_away_is_written_back(paint):
    client = paint("in --names pore,rock")
    draw_two(client)
    marks = iio.imread("scribbles/0_scribbles.png")
    Path("scribbles").rename("moved")
    state = client("state", image=1)
    assert (state["labels"], "had gone" in state["notice"]) == ([1, 2], True)
    assert np.array_equal(iio.imread("scribbles/0_scribbles.png"), marks)
    assert "rock" in Path("scribbles/segfcm-classes.json").read_text()


def test_a_stroke_is_clipped_to_the_image(paint):
    client = paint("in")
    assert client.stroke(1, *[(-16_000_000, 40), (16_000_000, 40)] * 200, size=1)[0] == 200
    assert np.argwhere(iio.imread("scribbles/0_scribbles.png")).tolist() == [
        [40, x] for x in range(96)
    ]


def test_a_stroke_outside_the_crop_is_refused_for_that_reason(paint):
    status, reason = paint("in --crop 0:40,0:40").stroke(1, (70, 70))
    assert (status, b"outside --crop" in reason) == (409, True)


def test_marks_that_come_and_go_elsewhere_in_the_folder_are_followed(paint):
    client = paint("in")
    draw_two(client)
    iio.imwrite("scribbles/2.png", strokes(noisy((96, 96), seed=2)[1]))
    assert client("state", image=0)["marked"] == [0, 2]
    Path("scribbles/2.png").unlink()
    assert client("state", image=0)["marked"] == [0]


def test_a_thumbnail_has_the_classes_that_a_click_gives(paint):
    iio.imwrite("in/0.png", as_bytes(noisy((96, 96), 2)[0]))
    client = paint("in")
    picture = iio.imread(client.request("thumbnail", image=0, t=0, z=0, using="plain")[1])
    labels = client.labels("plain", (0, 0, 96, 96))
    assert len(np.unique(picture.reshape(-1, 3), axis=0)) == len(np.unique(labels))


def test_one_bright_speck_leaves_the_contrast(paint):
    image = noisy((96, 96))[0].clip(0).astype(np.uint16)
    image[:8, :8] = 60000
    iio.imwrite("speck.png", image)
    tile = {"image": 0, "t": 0, "z": 0, "y": 0, "x": 0, "height": 96, "width": 96, "step": 1}
    picture = paint("speck.png").request("picture", channels=0, black=0, white=1, **tile)[1]
    assert np.median(iio.imread(picture)) > 40


def test_warnings_are_worded_for_the_page(paint):
    iio.imwrite("faint.png", as_bytes(noisy((96, 96), noise=3)[0]))
    warnings = paint("faint.png --names a,b,c,d")("notes", image=0, using="plain")["warnings"]
    assert warnings
    assert all(said[0].isupper() and "segfcm paint" not in said for said in warnings)
