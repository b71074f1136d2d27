import pytest
import yaml
from running import ROOT

from crownflow.config.loading import load_config, read_config_file
from crownflow.config.writing import default_yaml, settings_page
from crownflow.errors import ConfigError


def test_the_config_file_is_the_models_defaults():
    text = (ROOT / "config" / "config.yaml").read_text(encoding="utf-8")
    assert text == default_yaml(), "run: make config"
    assert (ROOT / "docs" / "settings.md").read_text(encoding="utf-8") == settings_page(), "run: make config"
    assert load_config(yaml.safe_load(text)) == load_config({})


@pytest.mark.parametrize(
    ("values", "hint"),
    [
        ({"detector": "maxina"}, "`maxima`"),
        ({"maxima": {"windwo": 3}}, "`maxima.window`"),
        ({"pit_depth": 3}, "`height.pit_depth`"),
        ({"tile_size": -5}, "`tile_size` cannot be -5"),
        ({"bands": "nir,rde,green"}, "'rde' is not a band"),
    ],
)
def test_a_wrong_setting_names_the_right_one(values, hint):
    with pytest.raises(ConfigError, match=hint):
        load_config(values)


def test_yaml_booleans_and_numbers_as_text_are_understood():
    config = load_config({"filter": False, "maxima": {"window": "3"}})
    assert (config.filter, config.maxima.window) == ("off", 3)


def test_an_empty_section_keeps_its_defaults():
    assert load_config(yaml.safe_load("maxima:\n  # window: 3\n")) == load_config({})


ALIASES = "\n".join(["a0: &a0 [x, x]", *(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]" for n in range(1, 11))])
MERGES = "\n".join(["a0: &a0 {x: 1}", *(f"a{n}: &a{n} {{<<: [{f'*a{n - 1}, ' * 9}]}}" for n in range(1, 11))])


@pytest.mark.parametrize(
    "text", [ALIASES, MERGES, "height: &a {pixel: *a}", "data: " + "[" * 5000 + "]" * 5000], ids=len
)
def test_a_config_without_end_is_refused(tmp_path, text):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(ConfigError, match=r"config\.yaml: .*too deeply|`a0` is not a setting"):
        load_config(read_config_file(str(tmp_path / "config.yaml")))
