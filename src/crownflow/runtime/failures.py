"""Why a job failed: in words for its log, and read back from there for the terminal."""

import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from crownflow.errors import CrownflowError
from crownflow.runtime.terminal import say

ERROR_MARK = "\nError: "
_DISK_FAULT = re.compile("disk I/O error|disk is full|No space left|File too large|quota exceeded", re.IGNORECASE)
_GPU_MEMORY = re.compile("(CUDA|HIP)( error:)? out of memory|CU(BLAS|DNN)_STATUS_ALLOC_FAILED")  # in torch's words


def cause_of(error: Exception) -> str:
    if isinstance(error, CrownflowError):
        return str(error)
    if _GPU_MEMORY.search(str(error)):
        return (
            "The GPU ran out of memory. Close other programs that use it, let fewer jobs share it with "
            "`--resources gpu=1`, or use device=cpu. The same command goes on from here."
        )
    if isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error):
        return "The job ran out of memory. Lower `tile_size`, or run with fewer cores."
    if _DISK_FAULT.search(str(error)):  # GDAL, SQLite and Arrow each have error classes of their own
        return f"Cannot write the results ({error}). Free some disk space, and run the same command again."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'The results folder'}: {error.strerror}. Mend that, and run the same command again."
    traceback.print_exception(error)
    return f"A fault in Crownflow ({type(error).__name__}: {error}). Please report it, with the log."


def failures(logs: Path, since: float) -> list[str]:
    """The causes in the logs written after `since`, each once."""
    causes = {}
    for path in sorted(logs.rglob("*.log")):
        if path.stat().st_mtime >= since:
            _, mark, cause = path.read_text(encoding="utf-8", errors="replace").rpartition(ERROR_MARK)
            if mark:
                causes[cause.strip()] = path
    return [f"Error: {cause}\n(log: {path})" for cause, path in causes.items()]


@contextmanager
def exit_on_error() -> Iterator[None]:
    """For the Snakefile, where any exception would be shown with a traceback."""
    try:
        yield
    except CrownflowError as error:
        say(f"Error: {error}")
        sys.exit(1)
    except OSError as error:
        place = error.filename or "The results folder"
        say(f"Error: {place}: {error.strerror}. Mend that, or set `results` to a folder you can write to.")
        sys.exit(1)
