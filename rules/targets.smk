# A target for each stage, and the end of a whole run.
from crownflow.config.loading import given_paths
from crownflow.errors import ConfigError

FINALS = [
    *rules.report.output,
    *rules.inventory.output,
    *rules.mosaics.output,
    *model_files(plan.detector),
    *(rules.evaluate.output if plan.reference else []),
    *register_files("gpkg"),
    *change_files("gpkg"),
    *EXTRAS,
]


def target(files, is_possible=True, lack=""):
    """A target's input. One that this run cannot make is refused only when it is asked for."""

    def wanted(wildcards):
        with exit_on_error():
            if not is_possible:
                raise ConfigError(f"This target needs {lack}. Add that, or choose another target.")
        return files

    return wanted


rule heights:
    """Terrain, surface and height above the ground, as tiles in rasters/height/."""
    input:
        target(expand(rules.height.output, batch=plan.batches), plan.survey.height_kind, "LiDAR or height rasters"),


rule all_masks:
    """The canopy height model, indices and masks, as tiles in rasters/masks/."""
    input:
        target(expand(rules.masks.output, batch=plan.batches)),


rule all_pseudo_labels:
    input:
        target(
            expand(rules.merge_pseudo_labels.output, detector=plan.detector),
            plan.survey.height_kind and plan.detector in LEARNED,
            "heights, and a detector that learns",
        ),


rule model:
    input:
        target(
            [*model_files(plan.detector), *alignment_of(plan.detector)],
            plan.detector in LEARNED,
            "a detector that learns",
        ),


rule trees:
    input:
        target(rules.inventory.output),


rule scores:
    input:
        target(rules.evaluate.output, plan.reference, "a `reference`"),


rule finish:
    """Writes the main figures. It also removes the outputs of earlier settings, which a fresh run would not have."""
    input:
        FINALS,
    output:
        report(OUT + "figures.csv", category="Crownflow", labels={"result": "Main figures", "of": results.name}),
    log:
        OUT + "logs/finish.log",
    localrule: True
    params:
        **job_params("finish", folders=[OUT or ".", OUT + FOLDER], exempt=given_paths(settings)),
    script:
        "../scripts/finish.py"
