"""What happens once the jobs of a run are known, and before the first one starts."""

import os
from typing import Any

from crownflow.learning.hardware import Hardware
from crownflow.plan.duration import expectation
from crownflow.plan.plan import Plan
from crownflow.runtime import warm_server
from crownflow.runtime.devices import INT8, describe, share_out
from crownflow.runtime.scheduling import with_room_for_all_cores, without_idle_rounds

TRAINING_RULES = {"train", "train_filter"}
NETWORK_RULES = {"predict", "apply_filter", *TRAINING_RULES}


def _allows_int8(plan: Plan) -> bool:
    uses_encoder = "fusion" in plan.detectors and plan.models.recipe("fusion").fetches
    return uses_encoder and plan.config.section_of("fusion").precision == "auto"


def start_run(workflow: Any, plan: Plan) -> list[str]:
    """Returns lines for the terminal."""
    without_idle_rounds(workflow.scheduler)
    jobs = [(job.rule.name, dict(job.wildcards.items())) for job in workflow.dag.needrun_jobs()]
    rules, wanted, lines = {rule for rule, _ in jobs}, plan.config.device, []
    int8 = "predict" in rules and _allows_int8(plan)
    if not workflow.local_exec:
        warm_server.cancel()
        device = (
            "CPU" if wanted == "cpu" else "the GPU that each job is given" + ", or else its CPU" * (wanted == "auto")
        )
        return [f"Device:   {device}; predicting in float32{INT8 * int8}"] if rules & NETWORK_RULES else []

    with_room_for_all_cores(workflow.scheduler, workflow.cores)
    hardware = Hardware()
    if rules & NETWORK_RULES:
        hardware = share_out(wanted, workflow.scheduler)
        lines.append(f"Device:   {describe(hardware, trains=bool(rules & TRAINING_RULES), int8=int8)}")
    if not workflow.deployment_settings.deployment_method:
        warm_server.start(networks="predict" in rules)
    if expected := expectation(plan, jobs, min(workflow.cores, os.cpu_count() or 1), len(hardware.places)):
        lines.append(f"Expected: {expected}")
    return lines
