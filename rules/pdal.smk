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
            runtime=lambda w, attempt: (10 + plan.points_in(w.group) // 10**6) * attempt,
        params:
            **job_params("pdal_pipeline", sources=lambda w: plan.lidar_groups[w.group], frame=FRAME, stages=PIPELINE),
        script:
            "../scripts/pdal_pipeline.py"
