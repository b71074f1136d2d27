import pytest

from crownflow.errors import ConfigError
from crownflow.runtime.lock import RunLock


@pytest.mark.parametrize("local", [True, False])
def test_a_live_run_is_refused_and_only_a_dead_local_one_is_cleared(tmp_path, local):
    first = RunLock(tmp_path)
    first.acquire()
    first.record(local=local)
    (stale := tmp_path / ".snakemake" / "locks" / "0.output.lock").parent.mkdir(parents=True)
    stale.touch()
    with pytest.raises(ConfigError, match="another run is writing"):
        RunLock(tmp_path).acquire()
    del first
    if local:
        RunLock(tmp_path).acquire()
    else:
        with pytest.raises(ConfigError, match="cluster run was killed"):
            RunLock(tmp_path).acquire()
    assert stale.exists() != local
