if STEMS and STEMS.calibrates:

    rule stems_fit:
        """The equation for stem diameter, fitted to the stems of the register."""
        input:
            rows=rules.register.output.rows,
            trees=corrected_trees(),
            masks=expand(rules.masks.output, batch=plan.batches),
        output:
            OUT + "model/stems.json",
        log:
            OUT + "logs/stems_fit.log",
        resources:
            mem_mb=lambda w, attempt: (1000 + plan.register.rows // 2000) * attempt,
            runtime=lambda w, attempt: (10 + round(plan.area / 2e7)) * attempt,
        params:
            **job_params(
                "stems_fit",
                batches=lambda w: [plan.batch(name) for name in plan.batches],
                open_grown=STEMS.open_grown,
                choice=settings.stems.equation,
                register=settings.register,
            ),
        script:
            "../scripts/stems_fit.py"

elif stems_model():

    rule stems_copy:
        """A calibration that is used as it is, so that model/ always reproduces the run."""
        output:
            OUT + "model/stems.json",
        log:
            OUT + "logs/stems_copy.log",
        localrule: True
        params:
            **job_params("stems_copy", stored=STEMS.stored),
        script:
            "../scripts/stems_copy.py"


if STEMS:

    rule stems:
        """A batch's trees with their stem diameter, biomass and carbon, and from points their crown's base and volume."""
        input:
            trees=lambda w: corrected_trees([w.batch]),
            layers=layers_of,
            points=lambda w: expand(rules.reduce_lidar.output, group=plan.groups_for(w.batch)),
            model=stems_model(),
            register=register_files("rows") if STEMS.calibrates or STEMS.stored else [],
            species=species_columns() if STEMS.calibrates or STEMS.stored else [],
        output:
            trees=OUT + "work/stems/trees/{batch}.npz",
            terms=OUT + "work/stems/terms/{batch}.npz",
        log:
            OUT + "logs/stems/{batch}.log",
        resources:
            mem_mb=lambda w, input, attempt: (plan.memory(w.batch, 80) + round(input.size_mb)) * attempt,
            runtime=lambda w, attempt: plan.minutes(w.batch, 1) * attempt,
        params:
            **job_params(
                "stems",
                batch=lambda w: plan.batch(w.batch),
                settings=settings.stems,
                open_grown=STEMS.open_grown,
                stored=STEMS.stored,
            ),
        script:
            "../scripts/stems.py"
