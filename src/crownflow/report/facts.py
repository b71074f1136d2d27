"""What the report says about the model and the alignment."""

from collections.abc import Sequence

from crownflow.files import read_json


def model_facts(model_files: Sequence[str], alignment: Sequence[str]) -> dict[str, str]:
    facts = {}
    for card in (read_json(path) for path in model_files if path.endswith(".json")):
        if "origin" in card:
            facts["Model learned from"] = "; then ".join(card["origin"])
            facts["Model's score threshold"] = f"{card['threshold']:.2f}"
    for measured in map(read_json, alignment):
        east, north = measured["measured_m"]
        outcome = "corrected" if any(measured["applied_m"]) else "too small or too unclear to correct"
        facts["Image against height data"] = f"{east:+.1f} m east, {north:+.1f} m north ({outcome})"
    return facts
