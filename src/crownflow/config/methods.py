"""The settings of each detector."""

from crownflow.config.section import Section, Switch, setting


class Crowns(Section):
    min_height: float = setting(3.0, "m; lowest tree", ge=0)
    smoothing: float = setting(
        0.3, "m; sigma of the Gaussian over the canopy; one pixel of a coarser raster", ge=0, le=3
    )
    crown_floor: float = setting(0.6, "a crown ends at this share of its top's height", ge=0, lt=1)
    max_radius: float = setting(15.0, "m; widest reach of a crown", gt=0, le=24)
    min_area: float = setting(2.5, "m²; smallest crown", ge=0)
    min_width: float = setting(0.13, "narrowest crown, as a share of its height", ge=0)
    widest_branch: float = setting(3.25, "m; a wider crown is a tree, however narrow for its height", ge=0)


class Windows(Crowns):
    window: float = setting(2.2, "m; diameter of the search window at height 0 (the treetop paper: 2.1)", gt=0, le=20)
    window_growth: float = setting(0.06, "m/m; what each metre of height adds to it; 0 fixes it", ge=0, le=1)


class Maxima(Windows):
    min_prominence: float = setting(
        0.01, "a top that rises by less than this share of its height above a neighbour's edge joins it", ge=0, lt=1
    )


class Tophat(Crowns):
    disc: float = setting(1.5, "m; diameter of the eroding disc (the paper: 5 pixels of 0.3 m)", gt=0, le=10)
    min_rise: float = setting(0.1, "m; least height of a peak above its reconstruction", gt=0)
    suppression: float = setting(2.0, "m; of two tops nearer than this, the lower goes", ge=0, le=20)


class Silva(Windows):
    crown_floor: float = setting(0.3, "cells below this share of the top's height are dropped", ge=0, lt=1)
    crown_factor: float = setting(0.6, "widest crown diameter, as a share of the tree's height", gt=0)


class RegionGrowing(Section):
    min_height: float = setting(3.0, "m; lowest canopy", ge=0)
    smoothing: float = setting(0.8, "m; sigma of the Gaussian over the canopy (2 pixels of 0.4 m)", ge=0, le=3)
    min_area: float = setting(0.8, "m²; smallest patch of canopy, and smallest crown (5 such pixels)", ge=0, le=10)
    adjacency: float = setting(2.0, "m; a cell this near to a tree joins it", gt=0, le=10)
    max_radius: float = setting(15.0, "m; widest reach of a crown", gt=0, le=24)
    roads: bool = setting(False, "keep only the canopy near roads, where the survey has any")
    line_distance: float = setting(20.0, "m; what is near to a centre line", ge=0, le=48)
    polygon_distance: float = setting(0.0, "m; what is near to a road polygon", ge=0, le=48)


class Learned(Section):
    steps: int | None = setting(None, "of each stage of training; null: by the amount of labels", ge=1, le=1_000_000)
    held_back: float = setting(0.15, "share of the labelled plots kept for stopping and the threshold", ge=0, le=0.5)
    threshold: float | None = setting(None, "lowest score of a tree; null: the model's own", "inference", ge=0, le=1)
    min_height: float = setting(1.0, "m; lowest tree, where there is height data", "inference", ge=0)


class Fusion(Learned):
    adapt: Switch = setting("auto", "adapt the starting weights on pseudo-labels: on, off, or auto for model=auto")
    adapt_steps: int = setting(200, "of that adaptation", ge=1, le=1_000_000)
    scratch_steps: int = setting(600, "of training without shipped weights", ge=1, le=1_000_000)
    pixel: float | None = setting(
        None, "m; to work at; null: by the imagery and the size of the labels", "", ge=0.1, le=1
    )
    views: int = setting(
        2, "mirrored and zoomed views that are averaged; more take longer", "training inference", ge=1, le=4
    )
