"""Finding this machine's GPUs at the start of a run, and sharing them out among the jobs."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

from crownflow.errors import ConfigError
from crownflow.learning.hardware import DEVICE, PLACES, Gpu, Hardware
from crownflow.runtime.interpreter import PYTHON

DRIVERS = ("/dev/nvidiactl", "/dev/dxg", "/dev/kfd")  # NVIDIA's, that of Windows under WSL, and AMD's
PROBE_SECONDS = 180
INT8 = ", the encoder in int8 if the processor has it"


def find_hardware() -> Hardware:
    """Through another process: torch is slow to import, and a CUDA context would hold memory for the whole run."""
    if not any(Path(driver).exists() for driver in DRIVERS) and not shutil.which("nvidia-smi"):
        return Hardware([], ["this machine has no GPU driver"])
    command = [*PYTHON, "-m", "crownflow.learning.networks.probe"]
    # From a checkout that is not installed, only this process knows where the package is.
    search_path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[2])]))
    try:
        environment = os.environ | {"PYTHONPATH": search_path}
        done = subprocess.run(command, env=environment, capture_output=True, timeout=PROBE_SECONDS, check=True)
        found = json.loads(done.stdout.splitlines()[-1])
    except (subprocess.SubprocessError, ValueError, IndexError):
        return Hardware([], [f"`python {' '.join(command[2:])}` failed or hung while it looked for GPUs"])
    return Hardware([Gpu(**gpu) for gpu in found["gpus"]], found["faults"])


def share_out(wanted: str, scheduler: Any) -> Hardware:
    """For a run on this machine. Network jobs are limited to what the GPUs hold, unless `--resources gpu=` is given."""
    hardware = Hardware([], ["device=cpu"]) if wanted == "cpu" else find_hardware()
    if not hardware.gpus:
        if wanted == "cuda":
            raise ConfigError(hardware.refusal())
        os.environ[DEVICE] = "cpu"
        return hardware
    os.environ[PLACES] = ",".join(map(str, hardware.places))
    if "gpu" not in scheduler.global_resources:
        scheduler.global_resources["gpu"] = scheduler.resources["gpu"] = len(hardware.places)
    return hardware


def describe(hardware: Hardware, *, trains: bool, int8: bool) -> str:
    names = ", ".join(gpu.name for gpu in hardware.gpus) or "CPU"
    reasons = f" ({'; '.join(hardware.faults)})" if hardware.faults else ""
    formats = sorted({gpu.training_precision for gpu in hardware.gpus}) or ["bfloat16 if the processor has it"]
    training = f", training in {' or '.join(formats)}" if trains else ""
    return f"{names}{reasons}; predicting in float32{INT8 * (int8 and not hardware.gpus)}{training}"
