from crownflow.plan.earlier import FOLDER

EARLIER = plan.earlier


def change_files(name):
    return [rules.change.output[name]] if EARLIER else []


if EARLIER:

    module earlier:
        snakefile:
            "earlier.smk"
        config:
            {"here": HERE, "plan": EARLIER.plan, "results": Path(OUT + FOLDER)}

    use rule * from earlier as earlier_*

    def compared_flights(batches):
        """The files of these later batches, and those of the earlier batches near them."""
        near = sorted({name for batch in batches for name in EARLIER.near[batch]})
        around = sorted({name for batch in batches for name in plan.neighbours[batch]})
        return flight_files(batches, around), earlier.flight_files(near, near)

    rule change_shift:
        """How far the earlier survey lies from this one."""
        input:
            lambda w: [path for files in compared_flights(EARLIER.aligned) for path in files.paths],
        output:
            OUT + "work/change/shift.json",
        log:
            OUT + "logs/change_shift.log",
        resources:
            mem_mb=lambda w, attempt: plan.memory(EARLIER.aligned[0], 80) * attempt,
            runtime=lambda w, attempt: 20 * attempt,
        params:
            **job_params(
                "change_shift",
                flights=lambda w: compared_flights(EARLIER.aligned),
                evidence=EARLIER.evidence,
                max_shift=settings.change.max_shift,
            ),
        script:
            "../scripts/change_shift.py"

    rule change_verdicts:
        """For each tree of either survey on a batch's ground, what the other survey shows at its place."""
        input:
            flights=lambda w: [path for files in compared_flights([w.batch]) for path in files.paths],
            shift=rules.change_shift.output,
        output:
            OUT + "work/change/verdicts/{batch}.npz",
        log:
            OUT + "logs/change_verdicts/{batch}.log",
        resources:
            mem_mb=lambda w, attempt: plan.memory(w.batch, 110) * attempt,
            runtime=lambda w, attempt: plan.minutes(w.batch, 3) * attempt,
        params:
            **job_params(
                "change_verdicts",
                flights=lambda w: compared_flights([w.batch]),
                max_growth=settings.change.max_growth,
            ),
        script:
            "../scripts/change_verdicts.py"

    rule change:
        """Every tree of either survey as kept, lost, new or unsure."""
        input:
            verdicts=expand(rules.change_verdicts.output, batch=EARLIER.near),
            shift=rules.change_shift.output,
            trees=corrected_trees(),
            ids=id_files(),
            earlier_trees=earlier.corrected_trees(),
            earlier_results=[*rules.earlier_inventory.output, *rules.earlier_mosaics.output],
        output:
            gpkg=update(OUT + "change.gpkg"),
            rows=OUT + "work/change/rows.npz",
            summary=OUT + "work/change/summary.json",
        log:
            OUT + "logs/change.log",
        resources:
            mem_mb=lambda w, attempt: (plan.survey_memory(600, 1200) + EARLIER.plan.survey_memory(400, 0)) * attempt,
            runtime=lambda w, attempt: (10 + round((plan.area + EARLIER.plan.area) / 2e7)) * attempt,
        params:
            **job_params(
                "change",
                frame=FRAME,
                max_shift=settings.change.max_shift,
                earlier_folder=OUT + FOLDER,
                hole_records=earlier.HOLE_RECORDS,
            ),
        script:
            "../scripts/change.py"
