"""Whether detector=retinanet has weights to start from."""

from crownflow.detectors.retinanet.architecture import Architecture
from crownflow.detectors.retinanet.imagenet import find_weights
from crownflow.planning.plan import Plan


def check_retinanet(plan: Plan) -> None:
    if plan.detector != "retinanet":
        return
    if start := plan.learning.recipe("retinanet").start:
        Architecture.stored_in(start)
    else:
        find_weights(plan.config.retinanet)
