from pathlib import Path

from crownflow.files import read_json
from crownflow.planning.job import running
from crownflow.report.facts import model_facts
from crownflow.report.page import write_report
from crownflow.report.run import Run
from crownflow.report.stages import stage_times
from crownflow.survey.holes import recorded_holes

with running(snakemake) as job:
    covers = [cover for folder in snakemake.input.masks for cover in read_json(Path(folder, "cover.json"))]
    area, seen, canopy = (sum(cover[name] for cover in covers) for name in ("area", "height", "canopy"))
    detected = [read_json(Path(folder, "cover.json")) for folder in snakemake.input.detected]
    if labelled := [cover["canopy"] for cover in detected if cover.get("canopy", {}).get("known")]:
        seen, canopy = (sum(cover[name] for cover in labelled) for name in ("known", "covered"))
    page = Path(snakemake.output[0])
    if not snakemake.input.scores:  # an earlier run's scores would pass for those of these trees
        for outdated in ("metrics.json", "matches.gpkg"):
            (page.parent / outdated).unlink(missing_ok=True)
    names = [job["detector"], *(step for step in ("filter", "species") if step in job["steps"])]
    models = [read_json(card) for name in names if (card := page.parent / "model" / f"{name}.json").is_file()]
    run = Run(
        results=page.parent,
        frame=job.frame,
        tiles=job.tiles,
        imagery=job.sources,
        pixel=job["pixel"],
        detector=job["detector"],
        scored=bool(snakemake.input.scores),
        settings=job["settings"],
        warnings=recorded_holes(job["hole_records"]) + job["warnings"],
        canopy_m2=canopy * area / seen if seen else None,
        area_m2=area,
        facts=model_facts(models, snakemake.input.alignment),
        height_kind=job["height_kind"],
        steps=frozenset(job["steps"]),
        models=models,
        rows=next(map(read_json, snakemake.input.rows), None),
        times=stage_times(page.parent / "logs", job["detector"], job["steps"]),
    )
    write_report(run, page)
