def kept_trees(detector, batches=None):
    return expand(rules.detect.output, detector=detector, batch=batches or plan.batches)


def rejected_layers():
    return []
