"""Which GPUs work with this build of torch. As a program, it prints that as JSON."""

import json
import warnings
from dataclasses import asdict

import torch
from torch.nn import functional

from crownflow.learning.hardware import Gpu, Hardware


def has_bfloat16(index: int) -> bool:
    with torch.cuda.device(index):  # torch asks the current device
        return torch.cuda.is_bf16_supported(including_emulation=False)


def _first_line(error: object) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def _try_out(index: int) -> Gpu:
    """torch only warns of a GPU for which it has no code, and fails at the first operation."""
    ones = torch.ones((1, 1, 4, 4), device=torch.device("cuda", index))
    functional.conv2d(ones, ones).item()
    free, _ = torch.cuda.mem_get_info(index)
    return Gpu(index, torch.cuda.get_device_name(index), free >> 20, "bfloat16" if has_bfloat16(index) else "float16")


def probe() -> Hardware:
    if not torch.backends.cuda.is_built():
        return Hardware([], [f"torch {torch.__version__} was built without CUDA"])
    with warnings.catch_warnings(record=True) as said:  # such as that the driver is too old
        warnings.simplefilter("always")
        count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if not count:
        return Hardware([], [_first_line(said[0].message) if said else "torch sees no GPU"])
    found = Hardware()
    for index in range(count):
        try:
            found.gpus.append(_try_out(index))
        except (RuntimeError, torch.cuda.DeferredCudaCallError) as error:
            found.faults.append(f"GPU {index} does not work with torch {torch.__version__} ({_first_line(error)})")
    return found


if __name__ == "__main__":
    print(json.dumps(asdict(probe())))
