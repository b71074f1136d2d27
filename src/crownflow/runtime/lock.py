"""One run at a time in a results folder, and cleaning up after a run that was killed."""

from pathlib import Path

from filelock import FileLock, Timeout

from crownflow.errors import ConfigError
from crownflow.files import remove, write_text

LOCAL, CLUSTER = "local", "cluster"


class RunLock:
    """The kernel frees this lock when its holder dies, so it tells a live run from Snakemake's stale lock files."""

    def __init__(self, results: Path) -> None:
        self.results = results
        (results / "work").mkdir(parents=True, exist_ok=True)
        # The soft kind is only a file, which a killed run would leave behind.
        self._lock = FileLock(results / "work" / "run.lock", thread_local=False, fallback_to_soft=False)
        self._kind = results.resolve() / "work" / "run.kind"

    def acquire(self) -> None:
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise ConfigError(
                f"{self.results}: another run is writing here. Wait for it to end, or choose other `results`."
            ) from None
        except (OSError, NotImplementedError):
            return  # a file system without locks: Snakemake's own still holds
        if any((self.results / ".snakemake" / "locks").glob("*")):
            self._after_a_kill()

    def _after_a_kill(self) -> None:
        if self._kind.exists() and self._kind.read_text() == CLUSTER:
            raise ConfigError(
                f"{self.results}: a cluster run was killed here, and its jobs may still be running. Cancel them "
                "(see squeue), run this command once with --unlock, and then again without."
            )
        remove(self.results / ".snakemake" / "locks")
        for draft in list(self.results.rglob(".*.draft*")):
            remove(draft)

    def record(self, *, local: bool) -> None:
        write_text(self._kind, LOCAL if local else CLUSTER)
