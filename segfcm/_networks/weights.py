"""Where the networks' weights come from: the Hugging Face hub, or the folder `SEGFCM_WEIGHTS`."""

import hashlib
import os
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

_FILE, _VARIABLE = "model.safetensors", "SEGFCM_WEIGHTS"


@dataclass(frozen=True)
class Published:
    """A network's file on the hub. No other file is accepted, so a saved model keeps its labels."""

    name: str
    revision: str
    size: int
    sha256: str
    license: str = "Apache-2.0"

    def __str__(self) -> str:
        return f"{self.name} ({self.size / 1e6:.0f} MB, license {self.license})"


RESNET = Published(
    "timm/resnet18.a1_in1k",
    "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    46_807_446,
    "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
)
DINOV2 = Published(
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    88_249_960,
    "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
)
PUBLISHED = {network.name: network for network in (RESNET, DINOV2)}
DOWNLOADS = f"{RESNET} and {DINOV2}"


def tensors_of(network: Published) -> Mapping[str, np.ndarray]:
    """Raises ValueError, with the way out."""
    if not (find_spec("safetensors") and find_spec("huggingface_hub")):
        raise ValueError(
            "deep features need huggingface_hub and safetensors; "
            "install segfcm with its extra: pip install '.[deep]'"
        )
    return _loaded(network, os.environ.get(_VARIABLE))


@cache
def _loaded(network: Published, folder: str | None) -> Mapping[str, np.ndarray]:
    from safetensors.numpy import load_file

    return load_file(_in_folder(network, Path(folder)) if folder else _from_hub(network))


def _in_folder(network: Published, folder: Path) -> Path:
    """Its digest tells the file, whatever its name and however deep it lies."""
    for path in sorted(folder.rglob("*.safetensors")):
        if _is_intact(path, network):
            return path
    raise ValueError(
        f"{folder}, which {_VARIABLE} names, has no intact weights of {network.name}; "
        f"copy https://huggingface.co/{network.name}/resolve/{network.revision}/{_FILE} "
        "into a folder below it"
    )


def _from_hub(network: Published) -> Path:
    import huggingface_hub as hub

    found = hub.try_to_load_from_cache(network.name, _FILE, revision=network.revision)
    if not isinstance(found, str):
        print(f"Downloading {network} from the Hugging Face hub, once.", file=sys.stderr)
        hub.logging.set_verbosity_error()
        try:
            found = hub.hf_hub_download(network.name, _FILE, revision=network.revision)
        except Exception as error:  # the hub's errors have no common base
            raise ValueError(
                f"the weights of {network.name} could not be downloaded ({type(error).__name__}); "
                f"connect to the network, or set {_VARIABLE} to a folder that holds them"
            ) from None
    if not _is_intact(Path(found), network):
        raise ValueError(
            f"{Path(found).resolve()}: these weights of {network.name} are damaged; "
            "delete the file, and it is downloaded again"
        )
    return Path(found)


def _is_intact(path: Path, network: Published) -> bool:
    if not path.is_file() or path.stat().st_size != network.size:
        return False
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == network.sha256
