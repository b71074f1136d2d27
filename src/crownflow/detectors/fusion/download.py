"""Getting the encoder's weights: the one thing for which a run uses the network. This needs no torch."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from crownflow.errors import ModelError

REPOSITORY, FILE = "facebook/dinov2-small", "model.safetensors"
REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"
SHA256 = "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1"
ADDRESS = f"https://huggingface.co/{REPOSITORY}/resolve/{REVISION}/{FILE}"


def checked(path: Path) -> Path:
    """Our networks were trained on these very weights, and would give wrong trees with any others."""
    if not path.is_file():
        raise ModelError(f"{path}: no such file. Save {ADDRESS} there, or use quality=fast.")
    with path.open("rb") as file:
        if hashlib.file_digest(file, "sha256").hexdigest() != SHA256:
            raise ModelError(f"{path}: it is damaged, or is not the encoder of quality=best. Replace it by {ADDRESS}.")
    return path


def encoder_in(folder: str) -> Path:
    path = Path(folder)
    return checked(path if path.is_file() else path / FILE)


def download_encoder(say: Callable[[str], object] = print) -> Path:
    """From Hugging Face's cache on this machine, or else from its site. It raises a ModelError if neither has it."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    cached = try_to_load_from_cache(REPOSITORY, FILE, revision=REVISION)
    if isinstance(cached, str):
        return checked(Path(cached))
    say(f"Fetching the image encoder {REPOSITORY} from huggingface.co (88 MB, Apache 2.0). This happens once.")
    try:
        path = hf_hub_download(REPOSITORY, FILE, revision=REVISION)
    except Exception as error:  # the hub's errors share no base class with those of its HTTP client
        raise ModelError(f"{ADDRESS}: it could not be downloaded ({type(error).__name__}).") from error
    return checked(Path(path))
