"""Settings that several detectors have."""

from crownflow.settings import Section, setting


class Crowns(Section):
    min_height: float = setting(3.0, "m; lowest tree", ge=0, young=0.5)
    smoothing: float = setting(
        0.3, "m; sigma of the Gaussian over the canopy; one pixel of a coarser raster", ge=0, le=3, young=0.15
    )
    crown_floor: float = setting(0.6, "a crown ends at this share of its top's height", ge=0, lt=1)
    max_radius: float = setting(15.0, "m; widest reach of a crown", gt=0, le=24)
    min_area: float = setting(2.5, "m²; smallest crown", ge=0, young=0.25)
    min_width: float = setting(0.13, "narrowest crown, as a share of its height", ge=0)
    widest_branch: float = setting(3.25, "m; a wider crown is a tree, however narrow for its height", ge=0)


class Windows(Crowns):
    window: float = setting(
        2.2, "m; diameter of the search window at height 0 (the treetop paper: 2.1)", gt=0, le=20, young=1.2
    )
    window_growth: float = setting(0.06, "m/m; what each metre of height adds to it; 0 fixes it", ge=0, le=1)


class Learned(Section):
    steps: int | None = setting(None, "of each stage of training; null: by the amount of labels", ge=1, le=1_000_000)
    held_back: float = setting(0.15, "share of the labelled plots kept for stopping and the threshold", ge=0, le=0.5)
    threshold: float | None = setting(None, "lowest score of a tree; null: the model's own", "inference", ge=0, le=1)
    min_height: float = setting(1.0, "m; lowest tree, where there is height data", "inference", ge=0, young=0.5)
