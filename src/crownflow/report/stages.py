"""The time that the results took, with the workflow's rules gathered into stages that a reader knows."""

from collections.abc import Collection
from pathlib import Path

from crownflow.usage import Usage, usage_by_stage

STAGES = {  # the optional step that a stage belongs to, and its rules
    "Reading LiDAR": ("", ("pdal", "reduce_lidar")),
    "Terrain and height": ("", ("ground_level", "height")),
    "Masks and mosaics": ("", ("thresholds", "masks", "mosaics")),
    "Aligning image and height": ("align", ("alignment",)),
    "Training": ("train", ("pseudo_labels", "merge_pseudo_labels", "samples", "train")),
    "Finding trees": ("", ("fetch", "copy_model", "detect", "predict")),
    "Training the roof filter": ("train_filter", ("filter_samples", "train_filter")),
    "Roof filter": ("filter", ("copy_filter", "apply_filter", "rejected")),
    "Rows and gaps": ("rows", ("rows",)),
    "Species": ("species", ("species_samples", "species_fit", "species_copy", "species_classify", "species_vote")),
    "Checking the register": ("register", ("register",)),
    "Stems and carbon": ("stems", ("stems_fit", "stems_copy", "stems")),
    "The earlier survey": ("change", ("earlier",)),
    "Change": ("change", ("change_shift", "change_verdicts", "change")),
    "Writing the inventory": ("", ("inventory",)),
    "Scoring": ("evaluate", ("evaluate",)),
}
BY_DETECTOR = {"pseudo_labels", "merge_pseudo_labels", "samples", "train", "copy_model", "detect", "predict"}
BY_DETECTOR |= {"fetch", "apply_filter"}


def _together(parts: Collection[Usage]) -> Usage:
    return Usage(
        sum(part.jobs for part in parts),
        sum(part.seconds for part in parts),
        sum(part.cpu_seconds for part in parts),
        max((part.megabytes for part in parts), default=0),
        {device for part in parts for device in part.devices},
    )


def stage_times(logs: Path, detector: str, steps: Collection[str]) -> dict[str, Usage]:
    """Logs that other detectors, or steps that are now off, left in the folder do not count."""
    by_rule = usage_by_stage(logs)
    for rule in BY_DETECTOR & set(by_rule):
        by_rule[rule] = usage_by_stage(logs / rule).get(detector, Usage())
    by_rule["earlier"] = _together(usage_by_stage(logs.parent / "earlier" / "logs").values())
    times = {}
    for stage, (step, rules) in STAGES.items():
        parts = [by_rule[rule] for rule in rules if rule in by_rule and by_rule[rule].jobs]
        if parts and (not step or step in steps):
            times[stage] = _together(parts)
    return times
