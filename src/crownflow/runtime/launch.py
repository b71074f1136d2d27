"""Starting Snakemake on our Snakefile, and passing a request to end on to it and its jobs."""

import hashlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from crownflow.config.settings import Config
from crownflow.errors import ConfigError
from crownflow.files import write_text
from crownflow.runtime.terminal import FILTERED, MESSAGE, Display
from crownflow.runtime.warm_start import PYTHON

STOPPED = "Error: Interrupted. The same command goes on from here."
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
def ending_with_us(command: list[str], tell: Callable[[], object], **options: Any) -> Iterator[subprocess.Popen[bytes]]:
    """Starts the command, with the options of `Popen`. `tell` is called when we are told to end."""
    # A script's `&` makes us ignore SIGINT. A child inherits that, but it does not inherit a handler.
    is_deaf = signal.getsignal(signal.SIGINT) == signal.SIG_IGN
    with _handling(signal.SIGINT, lambda: None) if is_deaf else nullcontext():
        process = subprocess.Popen(command, **options)
    root = psutil.Process(process.pid)

    def end() -> None:
        tell()
        _stop(root)

    with process, _handling(signal.SIGTERM, end):
        yield process


def workflow_folder() -> Path:
    """Inside an installed package, or the checkout."""
    package = Path(__file__).parents[1]
    checkout = package.parents[1]
    return package / "workflow" if (package / "workflow" / "Snakefile").exists() else checkout


def _profile(name: str) -> str:
    ours = workflow_folder() / "profiles" / Path(name).name
    return str(ours if not Path(name).exists() and ours.is_dir() else name)


def _check_for_a_cluster(results: str) -> None:
    """Snakemake hands a cluster job its working folder inside a command in double quotes."""
    if marks := sorted(set("$`\"'\\{}") & set(results)):
        raise ConfigError(
            f"{results}: a cluster's shell would interpret {' '.join(marks)} in this path. "
            "Set `results` to a folder without them."
        )


def launch(
    config: Config,
    targets: Sequence[str] = (),
    *,
    cores: str | None = None,
    profile: str | None = None,
    flags: Sequence[str] = (),
    job_logs: bool = False,
) -> int:
    """Returns Snakemake's exit code. `flags` are its own, and `job_logs` shows its log in place of our progress."""
    from crownflow.plan.start import check_results

    names_executor = any(flag.startswith(("--exec", "-e", "--workflow-profile")) for flag in flags)
    if names_executor or profile or os.environ.get("SNAKEMAKE_PROFILE"):
        _check_for_a_cluster(config.results)
    check_results(config)
    # A file keeps users' text away from the shell and from the parser of --config. Cluster jobs read it too.
    text = config.model_dump_json()
    settings = Path(config.results, "work", "settings", f"{hashlib.sha256(text.encode()).hexdigest()[:12]}.json")
    write_text(settings, text)

    command = [*PYTHON, "-m", "snakemake", *targets, "--configfile", str(settings)]
    command += ["--snakefile", str(workflow_folder() / "Snakefile"), "--directory", config.results]
    # Snakemake would prefer a profiles/default in the current folder. A --workflow-profile in `flags` still wins.
    command += ["--workflow-profile", str(workflow_folder() / "profiles" / "default")]
    if profile:
        command += ["--profile", _profile(profile)]
    if cores or not profile:
        command += ["--cores", cores or "all"]
    command += flags
    if not job_logs:
        return watch(command, Path(config.results))
    with ending_with_us(command, lambda: print(STOPPED, file=sys.stderr)) as process:
        return process.wait()


def watch(command: list[str], results: Path) -> int:
    """Runs Snakemake. Where it fails or ends for a reason that we did not state, its own last words are shown."""
    display, environment = Display(sys.stderr), os.environ | {FILTERED: "1"}
    tell = partial(display.take, MESSAGE + STOPPED)
    with ending_with_us(command, tell, stderr=subprocess.PIPE, env=environment) as process:
        assert process.stderr
        while process.returncode is None:
            try:
                for line in process.stderr:
                    display.take(line.decode(errors="replace").rstrip("\n"))
                process.wait()
            except KeyboardInterrupt:  # Snakemake got it too, and is cleaning up
                tell()
    display.clear()
    if not display.explained and (process.returncode or not display.started):
        if not process.returncode and any(line.startswith("Nothing to be done") for line in display.hidden):
            print(f"Nothing to be done: {results} is up to date.", file=sys.stderr)
        else:
            print(*display.hidden, sep="\n", file=sys.stderr)
    return process.returncode
