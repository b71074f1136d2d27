"""Where a network runs, and in which precision."""

import fcntl
import os
import tempfile
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import IO, Any

import torch

_held: list[IO[str]] = []  # a lock lasts as long as its file is open


def claim_gpu(count: int, folder: Path) -> int:
    """A device that no other job holds. The scheduler counts GPUs, but assigns none."""
    for index in range(count):
        file = (folder / f"crownflow-{os.getuid()}-gpu-{index}.lock").open("w")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
        else:
            _held.append(file)
            return index
    return os.getpid() % count  # more jobs than devices: they share


@cache
def pick_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", claim_gpu(torch.cuda.device_count(), Path(tempfile.gettempdir())))


def low_precision(device: torch.device) -> torch.dtype | None:
    """bfloat16 only where the hardware has it: emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported() else None


def mixed_precision(device: torch.device) -> AbstractContextManager[Any]:
    dtype = low_precision(device)
    return torch.autocast(device.type, dtype or torch.bfloat16, enabled=dtype is not None)


def predicting_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A CPU predicts in float32: in bfloat16, the tile size and the make of a cluster's nodes would change trees."""
    return nullcontext() if device.type == "cpu" else mixed_precision(device)
