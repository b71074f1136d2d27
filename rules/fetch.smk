rule fetch:
    """Weights that are too large for the package. It runs where Snakemake does, since compute nodes may be offline."""
    output:
        OUT + "work/fetched/{detector}.json",
    log:
        OUT + "logs/fetch/{detector}.log",
    localrule: True
    params:
        **job_params(
            "fetch",
            detector=lambda w: w.detector,
            settings=lambda w: plan.settings_of(w.detector).used_in("fetching"),
        ),
    script:
        "../scripts/fetch.py"


def fetched(wildcards):
    return rules.fetch.output if RECIPES[wildcards.detector].fetches else []
