"""The settings of stem diameter, biomass and carbon."""

from typing import Literal

from crownflow.settings import Section, setting


class Stems(Section):
    equation: Literal["auto", "forest", "open"] = setting(
        "auto", "forest (Jucker et al. 2017), open (town trees), or auto: by each tree's crowding"
    )
    calibrate: bool = setting(True, "fit the equation to the stem diameters in `register`")
    wood_density: float = setting(0.55, "g/cm³; dry weight over fresh volume; about 0.42 for conifers", ge=0.1, le=1.4)
    carbon_fraction: float = setting(0.47, "share of carbon in dry biomass", gt=0, lt=1)
