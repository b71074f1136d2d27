"""Where a network runs, and in which precision."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch
from filelock import BaseFileLock, FileLock

from crownflow.errors import ConfigError
from crownflow.training.hardware import DEVICE, PLACES
from crownflow.training.networks.probe import has_bfloat16, probe
from crownflow.usage import note_device
from crownflow.warning import warn

CPU = torch.device("cpu")
_held: list[BaseFileLock] = []  # a lock lasts as long as its object


def claim_gpu(places: Sequence[int], folder: Path) -> int:
    """The GPU of the first place that no other job holds. The scheduler counts jobs, but assigns no device."""
    for place, index in enumerate(places):
        with suppress(OSError):  # held by another job, or the folder takes no locks
            path = folder / f"crownflow-{os.getuid()}-gpu-{place}.lock"
            lock = FileLock(path, thread_local=False, fallback_to_soft=False)
            lock.acquire(blocking=False)
            _held.append(lock)
            return index
    return places[os.getpid() % len(places)]  # more jobs than places: they share


def _places() -> list[int]:
    """As the run found them. A cluster's job, or a notebook, looks for itself."""
    wanted = os.environ.get(DEVICE, "auto")
    if wanted == "cpu":
        return []
    if found := os.environ.get(PLACES):
        return [int(index) for index in found.split(",")]
    hardware = probe()
    if not hardware.gpus and wanted == "cuda":
        raise ConfigError(hardware.refusal())
    if not hardware.gpus and torch.cuda.device_count():
        warn(f"The networks ran on the CPU: {'; '.join(hardware.faults)}. Install a torch that suits the GPU.")
    return hardware.places


@cache
def pick_device() -> torch.device:
    """This process's device. A GPU is also made current, or libraries would open a second context on the first."""
    if not (places := _places()):
        note_device("CPU")
        return CPU
    index = claim_gpu(places, Path(tempfile.gettempdir()))
    torch.cuda.set_device(index)
    torch.backends.cudnn.allow_tf32 = False  # by default, convolutions in float32 keep only 10 bits
    note_device(torch.cuda.get_device_name(index))
    return torch.device("cuda", index)


def low_precision(device: torch.device) -> torch.dtype | None:
    """For training. bfloat16 only where the hardware has it: emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.bfloat16 if has_bfloat16(device.index) else torch.float16
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported() else None


def mixed_precision(device: torch.device) -> AbstractContextManager[Any]:
    dtype = low_precision(device)
    return torch.autocast(device.type, dtype or torch.bfloat16, enabled=dtype is not None)


def predicting_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Always float32: in bfloat16, the tile size and the make of a cluster's nodes would change trees."""
    return torch.autocast(device.type, enabled=False)
