from crownflow.planning.pdal import read_pipeline

PIPELINE = read_pipeline(settings.pdal_pipeline) if settings.pdal_pipeline else None


if PIPELINE:

    rule pdal:
        """Pass each LiDAR file through the user's own PDAL pipeline."""
        output:
            directory(OUT + "work/pdal/{group}"),
        log:
            OUT + "logs/pdal/{group}.log",
        resources:
            # Ground filters hold all points of a file at once.
            mem_mb=lambda w, attempt: (1000 + max(s.count for s in plan.lidar_groups[w.group]) // 4000) * attempt,
            runtime=lambda w, attempt: (10 + sum(s.count for s in plan.lidar_groups[w.group]) // 10**6) * attempt,
        params:
            # The size of a pixel plays no part here, and must not rerun this step.
            job=lambda w: plan.job("pdal_pipeline", sources=plan.lidar_groups[w.group], stages=PIPELINE, pixel=None),
        script:
            "../scripts/pdal_pipeline.py"


def piped_points():
    return rules.pdal.output if PIPELINE else []
