"""`crownflow compare-devices`: the same run on a GPU and on the CPU, with one model."""

import argparse
from pathlib import Path

from crownflow.cli import run as workflow
from crownflow.cli.flags import config_from
from crownflow.errors import ConfigError
from crownflow.processes import Usage, usage_by_stage

SAME_PLACE = 0.1  # metres
MIN_AGREEMENT = 0.99  # rounding may move a few trees across a threshold


def add_arguments(parser: argparse.ArgumentParser) -> None:
    workflow.add_arguments(parser)


def _networks(results: Path) -> Usage:
    """Of the detector's network, or else of the roof filter's."""
    stages = usage_by_stage(results / "logs")
    used = [stages[rule] for rule in ("predict", "apply_filter") if rule in stages and stages[rule].devices]
    if not used:
        raise ConfigError(f"{results}: no network ran, so there is nothing to compare. Use a learned `detector`.")
    return used[0]


def compare(gpu: Path, cpu: Path) -> tuple[list[str], bool]:
    """Lines for the terminal from two folders of results, and whether their trees agree."""
    import geopandas as gpd

    from crownflow.geometry.matching import most_pairs, pairs_within
    from crownflow.survey.crs import horizontal_unit

    tables = [gpd.read_parquet(folder / "trees.parquet", columns=["geometry"]) for folder in (gpu, cpu)]
    first, second = (table.get_coordinates().to_numpy() for table in tables)
    near = pairs_within(first, second, SAME_PLACE / (horizontal_unit(tables[0].crs.to_wkt()) or 1))
    shared = len(most_pairs(near.found, near.reference, near.misfit, (len(first), len(second))))
    share = 2 * shared / max(1, len(first) + len(second))
    usages = [_networks(folder) for folder in (gpu, cpu)]
    lines = [
        f"{' and '.join(sorted(usage.devices))}: {len(table):,} trees, {usage.seconds:.1f} s in the network's jobs"
        for table, usage in zip(tables, usages)
    ]
    lines.append(f"Speed:    {usages[1].seconds / usages[0].seconds:.1f} times the CPU's, with the time to load")
    verdict = "as expected" if share >= MIN_AGREEMENT else "too few. Use device=cpu, and please report this"
    return [*lines, f"Trees:    {share:.1%} agree within {SAME_PLACE} m, {verdict}."], share >= MIN_AGREEMENT


def run(arguments: argparse.Namespace) -> int:
    config = config_from(arguments)
    if config.labels or config.model == "scratch":
        raise ConfigError("compare-devices needs one model for both runs. Train it first, and give it as `model`.")
    folders = [Path(config.results, "devices", name) for name in ("cuda", "cpu")]
    exact = config.section_of("fusion").model_copy(update={"precision": "float32"})  # as on the GPU
    for folder in folders:
        model = "shipped" if config.model == "auto" else config.model
        changes = {"device": folder.name, "results": str(folder), "model": model, "fusion": exact}
        settings = config.model_copy(update=changes)
        if code := workflow.run_workflow(settings, arguments):
            return code
    lines, agree = compare(*folders)
    print(*lines, sep="\n")
    return 0 if agree else 1
