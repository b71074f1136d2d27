"""One run at a time in a results folder, and cleaning up after a run that was killed."""

import fcntl
from pathlib import Path

from crownflow.errors import ConfigError
from crownflow.files import remove

LOCAL, CLUSTER = "local", "cluster"


class RunLock:
    """The kernel frees this lock when its holder dies, so it tells a live run from Snakemake's stale lock files."""

    def __init__(self, results: Path) -> None:
        self.results = results
        (results / "work").mkdir(parents=True, exist_ok=True)
        self._file = (results / "work" / "run.lock").open("a+")

    def acquire(self) -> None:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ConfigError(
                f"{self.results}: another run is writing here. Wait for it to end, or choose other `results`."
            ) from None
        except OSError:
            return  # a file system without locks: Snakemake's own still holds
        if any((self.results / ".snakemake" / "locks").glob("*")):
            self._after_a_kill()

    def _after_a_kill(self) -> None:
        self._file.seek(0)
        if self._file.read() == CLUSTER:
            raise ConfigError(
                f"{self.results}: a cluster run was killed here, and its jobs may still be running. Cancel them "
                "(see squeue), run this command once with --unlock, and then again without."
            )
        remove(self.results / ".snakemake" / "locks")
        for draft in list(self.results.rglob(".*.draft*")):
            remove(draft)

    def record(self, *, local: bool) -> None:
        self._file.truncate(0)
        self._file.write(LOCAL if local else CLUSTER)
        self._file.flush()
