"""The NumPy networks, compared with their publishers' code; and which networks to use.

    python benchmarks/networks.py SHARED_FOLDER [--only agreement,choice]

`agreement` needs torch, timm and transformers, which segfcm itself does not.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import scribbles
from skimage.data import astronaut
from tables import table

from segfcm._scribbles.context import DeepFeatures
from segfcm._scribbles.networks import DINOV2, RESNET, Dinov2, ResNet, tensors_of

CHOICES = {"ResNet-18": (RESNET,), "DINOv2-small": (DINOV2,), "both": (RESNET, DINOV2)}


def agreement(data: Path) -> None:
    import timm
    import torch
    import transformers

    picture = (astronaut()[:224, :336] / 64 - 2).astype(np.float32)
    batch = torch.from_numpy(picture).permute(2, 0, 1)[None]
    resnet = timm.create_model(f"hf_hub:{RESNET.name}", pretrained=True, features_only=True).eval()
    dinov2 = transformers.AutoModel.from_pretrained(DINOV2.name).eval()
    with torch.no_grad():
        stages = [maps[0].permute(1, 2, 0).numpy() for maps in resnet(batch)]
        hidden = dinov2(batch, output_hidden_states=True).hidden_states[1:]
        blocks = [dinov2.layernorm(tokens)[0, 1:].reshape(16, 24, -1).numpy() for tokens in hidden]

    def error(found: list[np.ndarray], wanted: list[np.ndarray]) -> str:
        pairs = zip(found, wanted, strict=False)
        return f"{max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs):.1e}"

    rows = [
        [RESNET.name, "timm", error(ResNet(tensors_of(RESNET)).stages(picture), stages)],
        [DINOV2.name, "transformers", error([*Dinov2(tensors_of(DINOV2)).blocks(picture)], blocks)],
    ]
    table("The largest relative error of a layer", ["network", "compared with", "error"], rows)


def scores_with(choice: str, folder: Path) -> list[float]:
    with mock.patch(
        "segfcm._scribbles.training.DeepFeatures", partial(DeepFeatures, CHOICES[choice])
    ):
        rows = [("own scribbles", "deep"), ("trained on three", "deep")]
        return scribbles.scores_of(folder, rows)


def choice(data: Path) -> None:
    rows = []
    for name in CHOICES:
        rows.append([name])
        for kinds in scribbles.GROUPS.values():
            with ProcessPoolExecutor() as pool:
                folders = [data / "real" / kind for kind in kinds]
                scores = [*pool.map(partial(scores_with, name), folders)]
            rows[-1] += [f"{mean:.1f}" for mean in np.nanmean(scores, axis=0)]
    heads = [f"{group}: {trial}" for group in scribbles.GROUPS for trial in ("own", "trained")]
    table("Mean Dice", ["", *heads], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="agreement,choice")
    arguments = parser.parse_args()
    for report in (agreement, choice):
        if report.__name__ in arguments.only.split(","):
            report(arguments.shared / "data")


if __name__ == "__main__":
    main()
