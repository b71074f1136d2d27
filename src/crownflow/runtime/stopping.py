"""Passing a request to end, as `kill` or a batch system sends it, on to Snakemake and its jobs."""

import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

GRACE_SECONDS = 20.0  # for cancelling a cluster's jobs


def _stop(root: psutil.Process) -> None:
    """As Ctrl-C would. On SIGTERM, Snakemake would wait for its jobs, and it may never notice that they ended."""
    family = [root]
    with suppress(psutil.Error):
        family += root.children(recursive=True)

    def send(number: signal.Signals) -> None:
        for process in family:
            with suppress(psutil.Error):  # psutil also refuses an id that another process has taken since
                process.send_signal(number)

    send(signal.SIGINT)
    last_resort = threading.Timer(GRACE_SECONDS, send, [signal.SIGKILL])
    last_resort.daemon = True
    last_resort.start()


@contextmanager
def ending_with_us(process: subprocess.Popen[Any]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # no other may handle signals
        yield
        return
    root = psutil.Process(process.pid)
    before = signal.signal(signal.SIGTERM, lambda *_: _stop(root))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
