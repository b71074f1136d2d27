import argparse

import pytest
from running import ROOT

from crownflow.cli.flags import add_settings, config_from
from crownflow.errors import ConfigError
from crownflow.plan.start import make_plan

DETECTORS = {
    "timber": "dome",
    "street-trees": "street",
    "retinanet": "retinanet",
    "treetop-fcn": "treetop",
    "pixel-labelling": "template",
}


def typed(*flags):
    parser = argparse.ArgumentParser()
    add_settings(parser)
    return config_from(parser.parse_args(map(str, flags)))


@pytest.mark.parametrize("path", sorted((ROOT / "config" / "papers").iterdir()), ids=lambda path: path.stem)
def test_each_paper_is_found_from_any_folder_and_can_be_planned(path, small_demo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    config = typed(small_demo, "--configfile", f"config/papers/{path.name}")
    assert make_plan(config.model_dump(mode="json")).detector == DETECTORS[path.stem]


def test_a_setting_on_the_command_line_changes_only_itself():
    config = typed("--configfile", "config/papers/timber.yaml", "--config", "dome.shape=gaussian")
    assert (config.dome.shape, config.dome.layer) == ("gaussian", "nhm")


def test_a_users_own_copy_wins_and_a_wrong_name_lists_the_papers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "config" / "papers").mkdir(parents=True)
    (tmp_path / "config" / "papers" / "timber.yaml").write_text("detector: silva")
    assert typed("--configfile", "config/papers/timber.yaml").detector == "silva"
    with pytest.raises(ConfigError, match=r"timbre\.yaml: no such file.*timber\.yaml"):
        typed("--configfile", "config/papers/timbre.yaml")
