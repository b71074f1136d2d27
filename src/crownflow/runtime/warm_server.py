"""The process that `warm_start` hands jobs to. It listens in a private folder, and ends with the run."""

import atexit
import json
import os
import runpy
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import traceback
from importlib import import_module
from pathlib import Path

from crownflow.runtime.interpreter import PYTHON
from crownflow.runtime.warm_start import ADDRESS, DESCRIPTORS

PRELOADED = [
    "snakemake.iocontainers",
    "snakemake.logging",
    "crownflow.runtime.job",
    "crownflow.survey.lidar.points",
    "crownflow.layers.height",
    "crownflow.layers.masks",
    "crownflow.detectors.registry",
    "crownflow.detectors.common.canopy",
    "rasterio",
]
MAX_ADDRESS = 100  # bytes; the limit of the kernel


def start() -> None:
    """From the Snakefile, before the first job. Forking with these libraries is safe only on Linux."""
    if sys.platform != "linux" or os.environ.get(ADDRESS) == "":
        return
    folder = tempfile.mkdtemp(prefix="crownflow-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    if len(address := f"{folder}/jobs".encode()) > MAX_ADDRESS:
        return
    one_thread = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
    # It reads this pipe, which closes however the run ends.
    quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    server = subprocess.Popen([*PYTHON, "-m", __name__, address], env=os.environ | one_thread, **quiet)  # type: ignore[call-overload]
    atexit.register(server.kill)
    os.environ[ADDRESS] = address.decode()


def _end_with(connection: socket.socket) -> None:
    """A job whose script was stopped must stop too."""
    connection.recv(1)
    os._exit(1)


def _run_job(connection: socket.socket) -> int:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _, received, _, _ = socket.recv_fds(connection, 1, len(DESCRIPTORS))
    for descriptor, target in zip(received, DESCRIPTORS):
        os.dup2(descriptor, target)
    request = json.loads(connection.makefile().readline())
    threading.Thread(target=_end_with, args=[connection], daemon=True).start()
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    try:
        runpy.run_path(request["script"], run_name="__main__")
    except SystemExit as stop:
        return int(bool(stop.code))
    except BaseException:
        traceback.print_exc()
        return 1
    return 0


def _preload() -> None:
    import numpy as np
    from pydantic import TypeAdapter

    from crownflow.layers.roofs import box_sum

    for module in PRELOADED:
        import_module(module)
    TypeAdapter(int)  # pydantic looks for its plugins at its first call
    box_sum(np.zeros((3, 3), np.uint8), 1)  # numba sets itself up at its first call


def serve(address: str) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps the jobs
    with socket.socket(socket.AF_UNIX) as listener:
        _preload()
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            with listener.accept()[0] as connection:
                if os.fork() == 0:
                    try:
                        listener.close()
                        code = _run_job(connection)
                        sys.stdout.flush()
                        connection.sendall(bytes([code]))
                    finally:
                        os._exit(0)
    shutil.rmtree(Path(address).parent, ignore_errors=True)


if __name__ == "__main__":
    serve(sys.argv[1])
