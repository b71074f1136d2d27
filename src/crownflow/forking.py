"""Work on a second core, for libraries that hold Python's lock."""

import multiprocessing
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection


def _report(work: Callable[[], object], connection: Connection) -> None:
    try:
        work()
    except Exception as error:
        connection.send(error)
    else:
        connection.send(None)


@contextmanager
def meanwhile(work: Callable[[], object], *, fork: bool = True) -> Iterator[None]:
    """`work` is done when the block ends, and its error is raised here. It can leave results only in files."""
    if not fork or sys.platform != "linux":  # elsewhere, forking with GDAL loaded is unsafe
        work()
        yield
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_report, args=(work, theirs))
    child.start()
    theirs.close()
    try:
        yield
        try:
            error = ours.recv()
        except EOFError:
            error = MemoryError()  # the usual reason for which the system ends a process
        if error:
            raise error
    finally:
        child.kill()
        child.join()
