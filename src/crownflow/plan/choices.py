"""What `auto` means for a survey, and which methods can run on it or be compared."""

from crownflow.config.settings import Config
from crownflow.detectors.registry import DETECTORS, LEARNED
from crownflow.errors import ConfigError
from crownflow.learning.model import has_model
from crownflow.plan.plan import Plan
from crownflow.plan.recipe import given_model
from crownflow.survey.catalogue import Survey

_NEEDS = {
    "height": "height (lidar/, chm/ or dsm/)",
    "image": "imagery (imagery/, or spectral/ with wavelengths)",
    "rgb": "red, green and blue imagery",
    "nir": "near infrared imagery",
}


def missing_layers(name: str, survey: Survey) -> list[str]:
    has = {"height": bool(survey.height_kind), "rgb": {"red", "green", "blue"} <= survey.colours}
    has |= {"nir": "nir" in survey.colours, "image": bool(survey.colours)}
    return [text for need, text in _NEEDS.items() if need in DETECTORS[name].needs and not has[need]]


def _best(config: Config, survey: Survey) -> str:
    """A model folder decides by what it holds. Otherwise, what measures best on such data."""
    if folder := given_model(config):
        held = [name for name in LEARNED if has_model(folder, name)]
        if held:
            return "fusion" if "fusion" in held else held[0]
        is_classical_run = any(has_model(folder, name) for name in ("thresholds", "species", "filter", "stems"))
        return "maxima" if is_classical_run else "fusion"  # which will say that the folder holds no model
    if config.labels or config.crown_size or config.model == "scratch":
        return "fusion"
    is_town_canopy_model = survey.height_kind == "chm" and survey.of("buildings", "roads")
    return "maxima" if is_town_canopy_model and not survey.colours else "fusion"


def choose_detector(config: Config, survey: Survey) -> str:
    name = _best(config, survey) if config.detector == "auto" else config.detector
    if missing := missing_layers(name, survey):
        able = [other for other in DETECTORS if not missing_layers(other, survey)]
        raise ConfigError(
            f"{config.data or 'inputs'}: detector={name} needs {' and '.join(missing)}, which this survey lacks. "
            f"Add that layer{', or choose one of ' + ', '.join(able) if able else ''}."
        )
    return name


def require_detectors(names: list[str] | None) -> list[str]:
    if not names:
        raise ConfigError("A comparison needs `detectors`. Name two or more, such as detectors=maxima,dome.")
    return names


def check_compared(plan: Plan) -> list[str]:
    """Refuses each further detector as it would the main one, and returns warnings."""
    warnings = []
    for name in plan.detectors[1:]:
        choose_detector(plan.config.model_copy(update={"detector": name}), plan.survey)
        warnings += [f"Comparing {name}: {warning}" for warning in plan.check_detector(name)]
    return warnings
