from crownflow.planning.extras import batches_by_group, extents, tagged_names, zone_hints

EXTRAS = []


if settings.zones:

    rule zones:
        """Count, density, cover and mean height in each of the user's polygons."""
        input:
            trees=kept_trees(plan.detector),
            masks=expand(rules.masks.output, batch=plan.batches),
            detected=expand(DETECTED, detector=plan.detector, batch=plan.batches),
        output:
            OUT + "zones.gpkg",
        log:
            OUT + "logs/zones.log",
        resources:
            mem_mb=lambda w, attempt: 2000 * attempt,
            runtime=lambda w, attempt: (10 + round(plan.area / 1e7)) * attempt,
        params:
            job=lambda w: plan.job(
                "zones",
                batches=[[tile.plain() for tile in tiles] for tiles in plan.batches.values()],
                extents=extents(plan, list(plan.batches)),
                zones=settings.zones,
                stamp=stamp(Path(settings.zones)),
                crs=zone_hints(plan).crs,
                extent=list(zone_hints(plan).extent),
            ),
        script:
            "../scripts/zones.py"

    EXTRAS += rules.zones.output


if settings.tag_points:
    FED = batches_by_group(plan)

    rule tag_points:
        """A group of point clouds again, with a tree's id on each point."""
        input:
            trees=lambda w: kept_trees(plan.detector, FED[w.group]),
            layers=lambda w: [path for batch in FED[w.group] for path in layers_in(batch)],
            piped=piped_points(),
        output:
            directory(OUT + "work/tagged/{group}"),
        log:
            OUT + "logs/tag_points/{group}.log",
        resources:
            mem_mb=lambda w, attempt: plan.memory(FED[w.group][0], 150, base=1000) * attempt,
            runtime=lambda w, attempt: (10 + sum(s.count for s in plan.lidar_groups[w.group]) // 10**7) * attempt,
        params:
            job=lambda w: plan.job(
                "tag_points",
                tiles=[tile for batch in FED[w.group] for tile in plan.batches[batch]],
                sources=plan.lidar_groups[w.group],
                extents=extents(plan, FED[w.group]),
                min_height=settings.masks.min_height,
            ),
        script:
            "../scripts/tag_points.py"

    rule tagged_points:
        """The tagged point clouds in one folder, under their own names."""
        input:
            expand(rules.tag_points.output, group=plan.lidar_groups),
        output:
            directory(OUT + "tagged_points"),
        log:
            OUT + "logs/tagged_points.log",
        localrule: True
        params:
            job=lambda w: plan.job("tagged_points", names=tagged_names(plan)),
        script:
            "../scripts/tagged_points.py"

    EXTRAS += rules.tagged_points.output
