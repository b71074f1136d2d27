"""What the report says about the models and the alignment."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from crownflow.files import PathLike, read_json
from crownflow.report.charts import Line, line
from crownflow.usage import Usage

Card = dict[str, Any]


def _name(card: Card) -> str:
    return "Roof filter" if card["method"] == "filter" else "Detector"


def model_facts(cards: Sequence[Card], alignment: Sequence[str]) -> dict[str, str]:
    facts = {}
    for card in cards:
        if "origin" in card:
            facts[f"{_name(card)} learned from"] = "; then ".join(card["origin"])
            if card["method"] != "filter":  # whose threshold is a setting
                facts["Detector's score threshold"] = f"{card['threshold']:.2f}"
        elif scores := card.get("cross_validation"):
            facts["Species right on held-out ground"] = (
                f"{scores['accuracy']:.0%} of trees, against {scores['commonest_accuracy']:.0%} for always naming the "
                f"commonest; macro F1 {scores['macro_f1']:.2f}"
            )
    for measured in map(read_json, alignment):
        east, north = measured["measured_m"]
        outcome = "corrected" if any(measured["applied_m"]) else "too small or too unclear to correct"
        facts["Image against height data"] = f"{east:+.1f} m east, {north:+.1f} m north ({outcome})"
    return facts


def _with_precision(logged: str) -> str:
    name, *notes = logged.split(", ")
    return logged if "training" in logged else ", ".join([name, "in float32", *notes])


def device_facts(times: Mapping[str, Usage]) -> dict[str, str]:
    """What each stage's networks ran on, as their jobs logged it."""
    return {
        f"{stage}: device": "; ".join(map(_with_precision, sorted(devices)))
        for stage, usage in times.items()
        if (devices := usage.devices)
    }


def training_curves(cards: Sequence[Card]) -> Iterator[tuple[str, str, Line]]:
    """The title, the measure and the line of each."""
    for card in cards:
        for stage, history in card.get("history", {}).items():
            for key, measure in (("loss", "Training loss"), ("score", "Score on held-back ground")):
                if points := [(entry["step"], entry[key]) for entry in history if key in entry]:
                    yield f"{_name(card)}: {stage}", measure, line(*zip(*points))


def area_and_canopy(masks: Iterable[PathLike], detected: Iterable[PathLike]) -> tuple[float, float | None]:
    """Square metres, from the batches' folders. A detector's own canopy mask comes before that of the heights."""
    covers = [cover for folder in masks for cover in read_json(Path(folder, "cover.json"))]
    area, seen, canopy = (sum(cover[name] for cover in covers) for name in ("area", "height", "canopy"))
    mapped = [read_json(Path(folder, "cover.json")).get("canopy", {}) for folder in detected]
    if known := sum(cover.get("known", 0) for cover in mapped):
        seen, canopy = known, sum(cover.get("covered", 0) for cover in mapped)
    return area, canopy * area / seen if seen else None
