"""A Snakemake that has changed under us stops the run, and old results never pass for new ones."""

from types import SimpleNamespace

import pytest
from running import ROOT, snakemake

from crownflow.runtime import adapter

CHANGES = {
    "renamed": "DAG.decide = DAG.update_needrun; del DAG.update_needrun",
    "ignores forced files": (
        "decide = DAG.update_needrun\n"
        "async def update_needrun(dag, *a, **k):\n"
        "    dag.forcefiles.clear(); await decide(dag, *a, **k); dag._needrun.clear()\n"
        "DAG.update_needrun = update_needrun"
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_another_way_of_choosing_jobs_stops_the_run(small_demo, tmp_path, change):
    (tmp_path / "Snakefile").write_text(
        f"from snakemake.dag import DAG\nexec({CHANGES[change]!r})\ninclude: {str(ROOT / 'Snakefile')!r}\n"
    )
    text = snakemake("all", "--dry-run", "--config", f"data={small_demo}", cwd=tmp_path, fails=True)
    assert f"pip install {adapter.TESTED}" in text and "Traceback" not in text


def test_the_version_that_it_names_is_the_pinned_one():
    assert adapter.TESTED in (ROOT / "requirements.txt").read_text().split()


def running(**workflow):
    run = object.__new__(adapter.Snakemake)
    run._workflow = SimpleNamespace(local_exec=True, resource_settings=SimpleNamespace(cores=200), **workflow)
    return run


def test_the_first_wave_can_fill_every_core_and_another_scheduler_is_left_alone():
    scheduler, other = SimpleNamespace(subsample=64, job_rate_limiter=None), SimpleNamespace()
    for each in (scheduler, other):
        running(scheduler=each).speed_up_scheduler()
    assert scheduler.subsample >= 200 and not vars(other)


@pytest.mark.parametrize(("given", "limit"), [({}, 3), ({"gpu": 1}, 1)])
def test_a_limit_that_the_user_gives_stays(given, limit):
    running(global_resources=given, register_resource=given.__setitem__).limit("gpu", 3)
    assert given == {"gpu": limit}
