LEARNED = [name for name in plan.detectors if DETECTORS[name].learns]
TRAINED = [name for name in LEARNED if learning.recipe(name).teachers]
COPIED = [name for name in LEARNED if name not in TRAINED and not plan.is_own_model(learning.recipe(name).start)]


def any_of(names):
    return "|".join(names) or "(?!)"


def samples_from(teacher, detector):
    batches = learning.windows(detector, teacher) if teacher in learning.recipe(detector).teachers else []
    return expand(rules.samples.output, detector=detector, teacher=teacher, batch=batches)


def train_job(wildcards):
    name = wildcards.detector
    return plan.job(
        "train",
        modules=[DETECTORS[name].module_name("training")],
        detector=name,
        model=learning.recipe(name).plain(),
        settings=getattr(settings, DETECTORS[name].key).used_in("training"),
        ground=learning.ground(name) if settings.labels else [],
        seed=settings.seed,
        match_distance=settings.match_distance if settings.labels else 0,
        checkpoints=OUT + f"work/checkpoints/{name}",
    )


rule train:
    """Fit a learned detector. After a kill it resumes from its checkpoint."""
    input:
        pseudo=lambda w: samples_from("pseudo", w.detector),
        labels=lambda w: samples_from("labels", w.detector),
    output:
        card=OUT + "model/{detector}.json",
        weights=OUT + "model/{detector}.safetensors",
    log:
        OUT + "logs/train/{detector}.log",
    wildcard_constraints:
        detector=any_of(TRAINED),
    threads: 8
    resources:
        gpu=1,
        mem_mb=lambda w, input, attempt: (2500 + round(input.size_mb)) * attempt,
        runtime=lambda w, attempt: 120 * attempt,
    params:
        job=train_job,
    script:
        "../scripts/train.py"


rule copy_model:
    """A model that is used as it is, so that model/ always reproduces the run."""
    output:
        card=OUT + "model/{detector}.json",
        weights=OUT + "model/{detector}.safetensors",
    log:
        OUT + "logs/copy_model/{detector}.log",
    wildcard_constraints:
        detector=any_of(COPIED),
    localrule: True
    params:
        job=lambda w: plan.job("copy_model", model=learning.recipe(w.detector).plain(), pinned=bool(learning.pinned)),
    script:
        "../scripts/copy_model.py"


def model_files(detector):
    return expand(rules.train.output, detector=detector) if detector in TRAINED + COPIED else []
