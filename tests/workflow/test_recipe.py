"""The recipe, with a manifest of its own and a few steps."""

import json

import pyogrio
import yaml
from running import ROOT, snakemake
from safetensors.numpy import load_file

STAGE = {"steps": 2, "rate": 0.001, "crops": 1, "cells": 24}
TERMS = {"licence": "MIT", "credit": "Generated"}


def test_the_manifest_plans_every_model_and_names_the_missing_sets(tmp_path):
    text = snakemake("--snakefile", ROOT / "recipe" / "Snakefile", "--dry-run", cwd=tmp_path)
    assert "are left out: abby, bart" in text and "gpu=1" in text and "models/fold-2/fusion.json" in text


def test_a_set_of_any_name_trains_a_model_that_is_scored_on_its_fold(small_demo, encoder, tmp_path, monkeypatch):
    monkeypatch.setenv("HF_HUB_CACHE", str(encoder.parents[3]))
    (survey := tmp_path / "data" / "mine").mkdir(parents=True)
    for name in ("lidar", "imagery"):
        (survey / name).symlink_to(small_demo / name)
    trees = pyogrio.read_dataframe(small_demo / "reference.gpkg", layer="trees")
    trees["plot"] = ["west" if x < trees.centroid.x.median() else "east" for x in trees.centroid.x]
    plots = (
        trees[["plot", "geometry"]].set_geometry(trees.centroid).dissolve("plot").envelope.reset_index(name="geometry")
    )
    pyogrio.write_dataframe(trees, survey / "reference.gpkg", "trees")
    pyogrio.write_dataframe(plots, survey / "reference.gpkg", "plots")
    manifest = {
        "stages": dict.fromkeys(("head", "stands", "height", "gate", "dead"), STAGE),
        "models": {"shipped": {"fold": 0}},
        "sets": {
            "mine": TERMS | {"folds": "plot", "weight": {"head": 1, "height": 1, "gate": 1}},
            "stands": TERMS | {"labels": "generated-stands", "count": 2, "weight": {"stands": 1}},
        },
    }
    (tmp_path / "manifest.yaml").write_text(yaml.safe_dump(manifest))
    settings = ["--config", "data=data", "work=work", "manifest=manifest.yaml"]
    snakemake("--snakefile", ROOT / "recipe" / "Snakefile", *settings, cwd=tmp_path)
    scored = json.loads((tmp_path / "work/scores/shipped/mine.json").read_text())
    assert scored["reference"] == (trees["plot"] == "east").sum()
    assert len(json.loads((tmp_path / "work/models/shipped/fusion.json").read_text())["labelled_ground"]) == 1
    assert "| mine | a fold | shipped |" in (tmp_path / "work/card.md").read_text()

    # From a start, stages without steps keep their weights.
    first, second = (tmp_path / "work/models" / name / "fusion.safetensors" for name in ("shipped", "again"))
    manifest["models"]["again"] = {"start": str(first)}
    (tmp_path / "manifest.yaml").write_text(yaml.safe_dump(manifest))
    settings.append("steps={head: 0, height: 0, dead: 0}")
    snakemake(second.with_suffix(".json"), "--snakefile", ROOT / "recipe" / "Snakefile", *settings, cwd=tmp_path)
    before, after = load_file(first), load_file(second)
    assert {name.split(".")[0] for name in before if (before[name] != after[name]).any()} == {"gate"}
