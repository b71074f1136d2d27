if CORRECTIONS:

    rule correct:
        """A batch's trees after the user's corrections. Batches that no correction reaches do not come here."""
        input:
            trees=lambda w: kept_trees(plan.detector, plan.neighbours[w.batch]),
            layers=layers_of,
            detected=lambda w: expand(DETECTED, detector=plan.detector, batch=w.batch),
        output:
            trees=OUT + "work/corrections/trees/{batch}.npz",
            tally=OUT + "work/corrections/tallies/{batch}.json",
        log:
            OUT + "logs/correct/{batch}.log",
        resources:
            mem_mb=lambda w, attempt: plan.memory(w.batch, 80, base=1000) * attempt,
            runtime=lambda w, attempt: plan.minutes(w.batch, 2) * attempt,
        params:
            **job_params(
                "correct",
                batch=lambda w: plan.batch(w.batch),
                extents=lambda w: extents(plan, plan.neighbours[w.batch]),
                share=lambda w: CORRECTIONS.shares[w.batch],
            ),
        script:
            "../scripts/correct.py"

    rule tally_corrections:
        """How much was corrected, and the drawn trees that are left out."""
        input:
            expand(rules.correct.output.tally, batch=CORRECTIONS.shares),
        output:
            summary=OUT + "work/corrections/summary.json",
            left_out=OUT + "work/corrections/left_out.gpkg",
        log:
            OUT + "logs/tally_corrections.log",
        resources:
            mem_mb=lambda w, attempt: 1000 * attempt,
            runtime=lambda w, attempt: 10 * attempt,
        params:
            **job_params(
                "tally_corrections",
                frame=FRAME,
                places=CORRECTIONS.places,
                columns=CORRECTIONS.columns,
                counts=CORRECTIONS.counts,
                checked_m2=CORRECTIONS.checked_m2,
            ),
        script:
            "../scripts/tally_corrections.py"


if HAS_LASTING_IDS:

    rule ids:
        """The trees' ids, from the corrections and the previous inventory. One job, since no id may be given twice."""
        input:
            corrected_trees(),
        output:
            ids=OUT + "work/ids/ids.npz",
            summary=OUT + "work/ids/summary.json",
        log:
            OUT + "logs/ids.log",
        resources:
            mem_mb=lambda w, attempt: plan.survey_memory(400, base=1500) * attempt,
            runtime=lambda w, attempt: (10 + round(plan.area / 5e6)) * attempt,
        params:
            **job_params("ids", frame=FRAME, previous=plan.previous, columns=CORRECTIONS and CORRECTIONS.columns),
        script:
            "../scripts/ids.py"
