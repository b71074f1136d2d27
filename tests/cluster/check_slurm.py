"""The demo on a real Slurm. `make test-cluster` runs this inside with_slurm.sh; `make test` does not collect it."""

import os
import re
import subprocess
import sys

import pytest
from geopandas.testing import assert_geodataframe_equal
from running import ROOT, crownflow, read_trees

# A network's sums depend on its number of threads, so both runs get one.
FLAGS = ["--cores", "2", "--max-threads", "1", "--retries", "0"]
QUICKLY = ["--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"]
TRAINING = ["--config", "fusion.adapt=on", "fusion.steps=4"]


def slurm_jobs(folder):
    """What Slurm itself remembers of the jobs that wrote their logs under a folder."""
    lines = subprocess.check_output(["scontrol", "--oneliner", "show", "job"], text=True).splitlines()
    return [dict(re.findall(r"(\S+?)=(\S*)", line)) for line in lines if str(folder) in line]


@pytest.fixture(scope="module", autouse=True)
def own_cluster():
    if "crownflow-slurm" not in os.environ.get("SLURM_CONF", ""):
        pytest.fail("run this with `make test-cluster`, which starts a Slurm of its own")


@pytest.fixture(scope="module")
def local(small_demo, tmp_path_factory):
    results = tmp_path_factory.mktemp("local")
    crownflow("run", small_demo, "--results", results, *FLAGS, *TRAINING)
    return results


@pytest.fixture(scope="module")
def cluster(small_demo, tmp_path_factory):
    results = tmp_path_factory.mktemp("cluster")
    crownflow("run", small_demo, "--results", results, "--profile", "slurm", *FLAGS, *QUICKLY, *TRAINING)
    return results


def test_the_trees_equal_those_of_a_local_run(cluster, local):
    assert len(read_trees(local)) > 10
    assert_geodataframe_equal(read_trees(cluster), read_trees(local))
    weights = [(results / "model" / "fusion.safetensors").read_bytes() for results in (cluster, local)]
    assert weights[0] == weights[1]


def test_only_networks_ask_for_a_gpu(cluster):
    gpus = {job["Comment"]: job["TresPerJob"] for job in slurm_jobs(cluster) if "TresPerJob" in job}
    assert re.fullmatch("gres.gpu:1", gpus.pop("rule_train_wildcards_fusion"))
    assert gpus
    assert all(name.startswith(("rule_networks", "rule_train_filter")) for name in gpus)


def test_short_jobs_share_a_slurm_job_with_limits(cluster):
    jobs = slurm_jobs(cluster)
    assert 0 < len(jobs) < len(list((cluster / "logs").rglob("*.log")))
    for job in jobs:
        assert job["JobState"] == "COMPLETED"
        assert job["TimeLimit"] != "UNLIMITED"
        assert job["MinMemoryNode"] != "0"


def test_plain_snakemake_with_relative_paths_and_no_gpu(small_demo, local, tmp_path):
    settings = [f"data={os.path.relpath(small_demo, tmp_path)}", "results=out", f"model={local / 'model'}"]
    command = [sys.executable, "-m", "snakemake", "--snakefile", ROOT / "Snakefile"]
    command += ["--profile", ROOT / "profiles" / "slurm-cpu", *FLAGS, *QUICKLY, "--config", *settings]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    jobs = slurm_jobs(tmp_path)
    assert any(job["Comment"].startswith("rule_networks") for job in jobs)
    assert not any("TresPerJob" in job for job in jobs)
    assert_geodataframe_equal(read_trees(tmp_path / "out"), read_trees(local))
