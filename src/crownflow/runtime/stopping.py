"""Passing a request to end, as `kill` or a batch system sends it, on to Snakemake and its jobs."""

import signal
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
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
def _handling(number: signal.Signals, handler: Callable[[], object]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():  # no other may handle signals
        yield
        return
    before = signal.signal(number, lambda *_: handler())
    try:
        yield
    finally:
        signal.signal(number, before)


@contextmanager
def ending_with_us(command: list[str], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Starts the command, with the options of `Popen`."""
    # A script's `&` makes us ignore SIGINT. A child inherits that, but it does not inherit a handler.
    is_deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    with _handling(signal.SIGINT, lambda: None) if is_deaf else nullcontext():
        process = subprocess.Popen(command, **options)
    with process, _handling(signal.SIGTERM, partial(_stop, psutil.Process(process.pid))):
        yield process
