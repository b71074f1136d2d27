rule thresholds:
    """Otsu's thresholds, once for the whole survey."""
    output:
        OUT + "model/thresholds.json",
    log:
        OUT + "logs/thresholds.log",
    resources:
        mem_mb=lambda w, attempt: 1000 * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=lambda w: plan.job("thresholds", sources=plan.images),
    script:
        "../scripts/thresholds.py"


rule masks:
    """Indices, vegetation, buildings, roads and the canopy height model."""
    input:
        height=lambda w: height_in(w.batch),
        thresholds=rules.thresholds.output if plan.images and not learning.stored("thresholds.json") else [],
    output:
        directory(OUT + "rasters/masks/{batch}"),
    log:
        OUT + "logs/masks/{batch}.log",
    resources:
        mem_mb=lambda w, attempt: plan.memory(w.batch, 110) * attempt,
        runtime=lambda w, attempt: plan.minutes(w.batch, 2) * attempt,
    params:
        job=lambda w: plan.tile_job(
            "masks",
            w.batch,
            [*IMAGES, *VECTORS],
            settings=settings.masks,
            thresholds=learning.stored("thresholds.json"),
            ready_chm=plan.survey.height_kind == "chm",
        ),
    script:
        "../scripts/masks.py"


def layers_in(batch):
    return [*height_in(batch), *expand(rules.masks.output, batch=batch)]


def layers_of(wildcards):
    return layers_in(wildcards.batch)


DETECTED = [OUT + "rasters/detected/{detector}/{batch}"] if plan.detected_rasters else []


rule mosaics:
    """One VRT a layer."""
    input:
        height=expand(rules.height.output, batch=plan.batches) if plan.survey.height_kind else [],
        masks=expand(rules.masks.output, batch=plan.batches),
        detected=expand(DETECTED, detector=plan.detector, batch=plan.batches),
    output:
        expand(OUT + "rasters/{layer}.vrt", layer=plan.rasters),
    log:
        OUT + "logs/mosaics.log",
    resources:
        mem_mb=lambda w, attempt: 1000 * attempt,
        runtime=lambda w, attempt: 10 * attempt,
    params:
        job=lambda w: plan.job("mosaics", tiles=plan.tiles),
    script:
        "../scripts/mosaics.py"
