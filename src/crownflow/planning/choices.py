"""What `auto` means for a survey, and whether a method can run on it."""

from crownflow.config.settings import Config
from crownflow.detectors.registry import DETECTORS
from crownflow.errors import ConfigError
from crownflow.survey.catalogue import Survey

_NEEDS = {
    "height": "height (lidar/, chm/ or dsm/)",
    "rgb": "red, green and blue imagery",
    "nir": "near infrared imagery",
}


def missing_layers(name: str, survey: Survey) -> list[str]:
    has = {"height": bool(survey.height_kind), "rgb": {"red", "green", "blue"} <= survey.colours}
    has["nir"] = "nir" in survey.colours
    return [text for need, text in _NEEDS.items() if need in DETECTORS[name].needs and not has[need]]


def choose_detector(config: Config, survey: Survey) -> str:
    name = "maxima" if config.detector == "auto" else config.detector
    if missing := missing_layers(name, survey):
        able = [other for other in DETECTORS if not missing_layers(other, survey)]
        raise ConfigError(
            f"{config.data or 'inputs'}: detector={name} needs {' and '.join(missing)}, which this survey lacks. "
            f"Add that layer{', or choose one of ' + ', '.join(able) if able else ''}."
        )
    return name
