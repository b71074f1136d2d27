"""`crownflow evaluate FOUND REFERENCE`. Heavy imports wait for `run`, so that --help is quick."""

import argparse
import json
import math
import sys
from collections.abc import Callable
from pathlib import Path

HEADLINE = ("plots", "reference", "found", "precision", "recall", "f1")


def _limited(kind: type, allowed: Callable[[float], bool], meaning: str) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not allowed(value := kind(text)):
            raise argparse.ArgumentTypeError(f"must be {meaning}")
        return value

    return number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("found", type=Path, metavar="FOUND", help="trees.gpkg, or any vector file of tree points or crowns")
    add("reference", type=Path, metavar="REFERENCE", help="true points or crowns, best with a `plots` layer")
    add(
        "--match",
        choices=("auto", "iou", "outline", "distance", "crown"),
        help="the rule; auto (the default) is iou for reference crowns and distance for points",
    )
    add(
        "--distance",
        type=_limited(float, lambda value: 0 < value < math.inf, "above 0"),
        default=6.0,
        metavar="METRES",
        help="a point counts as found within this (default 6)",
    )
    add(
        "--min-iou",
        type=_limited(float, lambda value: 0 <= value < 1, "at least 0 and below 1"),
        help="a pair of boxes or outlines counts above this overlap (default 0.4)",
    )
    add(
        "--bootstrap",
        type=_limited(int, lambda value: 0 <= value <= 100_000, "from 0 to 100000"),
        metavar="N",
        help="resamples for the intervals (default 1000)",
    )
    add("--seed", type=_limited(int, lambda value: value >= 0, "at least 0"), default=0, help="of the resampling")
    add("--metrics", type=Path, metavar="FILE.json", help="write every measure here")
    add("--matches", type=Path, metavar="FILE.gpkg", help="write the hits, misses and false trees here")
    add("--full", action="store_true", help="print every measure, not only the counts, precision, recall and F1")


def run(arguments: argparse.Namespace) -> int:
    """Print the scores as one line of JSON, and warnings on stderr. Bad input raises a CrownflowError."""
    from crownflow.config.loading import refuse_to_replace
    from crownflow.evaluation.run import evaluate_files
    from crownflow.evaluation.settings import Evaluation

    targets = [path for path in (arguments.metrics, arguments.matches) if path]
    for results in {path.parent for path in (arguments.found, *targets)}:
        refuse_to_replace(targets, results)
    given = {name: value for name in Evaluation.model_fields if (value := getattr(arguments, name, None)) is not None}
    metrics = evaluate_files(
        arguments.found,
        arguments.reference,
        settings=Evaluation(**given),
        match_distance=arguments.distance,
        seed=arguments.seed,
        metrics_path=arguments.metrics,
        matches_path=arguments.matches,
    )
    for warning in metrics["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    print(json.dumps(metrics if arguments.full else {name: metrics[name] for name in HEADLINE}))
    return 0
