# Crownflow's settings. Lengths are metres, whatever the files use.
config_version: 1 # format of this file
data: null # the survey's folder; null: the demo
results: "results" # the output folder
detector: "auto" # the method; auto picks the best one for the data
labels: null # trees drawn by people, to train on; with an optional `plots` layer
model: "auto" # auto, shipped, scratch, or an earlier run's model/ folder
filter: "auto" # the filter for roofs and other non-trees: auto, on or off
reference: null # trees to score against; null: reference.* in the survey
match_distance: 6.0 # m; a point counts as found within this
species: null # trees with a `species` column, from which to learn species
crs: null # for files that state none and have no neighbour to take it from
bands: null # band order such as nir,red,green, or orders by glob
wavelengths: null # nm; of a cube's bands, if it states none
tile_size: 1000 # m; side of a tile
seed: 0 # of everything random

inputs: # paths or globs that replace the survey's own layers
  lidar: null # LAS, LAZ or COPC files
  imagery: null # orthophotos
  chm: null # canopy height rasters
  dsm: null # surface rasters
  dtm: null # terrain rasters
  spectral: null # hyperspectral cubes
  buildings: null # building footprints
  roads: null # roads, as centre lines or polygons

height: # terrain, surface and height models
  pixel: 0.5 # m; of the rasters: 0.25, 0.5 or 1
  ground: "auto" # auto: class 2 where a file has it; filter: always find it
  dsm_ground: "morphological" # under a DSM alone: morphological (suits slopes), mode (one level), windows (local modes)
  mode_window: 60 # m; side of the windows of `dsm_ground: windows`
  ground_radius: 24.0 # m; half the width of the largest roof to lift off the ground
  ground_slope: 0.15 # m/m; steepest rise that the ground filter keeps on a hilltop
  spike: 10.0 # m; an isolated point this far above its surroundings is noise
  pit_depth: 2.0 # m; narrow holes in the canopy deeper than this are filled
  max_height: 120.0 # m; anything higher above the ground is noise

masks: # vegetation, shadow and buildings
  min_height: 2.0 # m; lowest high vegetation (the street-tree paper uses 5)
  vegetation_threshold: null # of NDVI or greenness; null: Otsu's, over the survey
  shadow_threshold: null # of the shadow index, 0 to 1; null: Otsu's, over the survey
  drop_shadow: false # leave shaded pixels out of the vegetation, as the street-tree paper does
  building_class: true # trust class 6 to mark roofs
  roof_returns: true # find roofs from their flatness and their single returns

fusion: # the learned detector for height and imagery
  steps: null # of each stage of training; null: by the amount of labels
  held_back: 0.15 # share of the labelled plots kept for stopping and the threshold
  threshold: null # lowest score of a tree; null: the model's own
  min_height: 1.0 # m; lowest tree, where there is height data
  adapt: "auto" # on: adapt the starting weights on pseudo-labels; auto: only where that measures better
  adapt_steps: 200 # of that adaptation
  scratch_steps: 600 # of training without shipped weights
  pixel: null # m; to work at; null: by the imagery and the size of the labels
  views: 2 # mirrored and zoomed views that are averaged; more take longer

maxima: # local maxima with watershed crowns
  min_height: 3.0 # m; lowest tree
  smoothing: 0.3 # m; sigma of the Gaussian over the canopy; one pixel of a coarser raster
  crown_floor: 0.6 # a crown ends at this share of its top's height
  max_radius: 15.0 # m; widest reach of a crown
  min_area: 2.5 # m²; smallest crown
  min_width: 0.13 # narrowest crown, as a share of its height
  window: 2.2 # m; diameter of the search window at height 0 (the treetop paper: 2.1)
  window_growth: 0.06 # m/m; what each metre of height adds to it; 0 fixes it

tophat: # top-hat by reconstruction
  min_height: 3.0 # m; lowest tree
  smoothing: 0.3 # m; sigma of the Gaussian over the canopy; one pixel of a coarser raster
  crown_floor: 0.6 # a crown ends at this share of its top's height
  max_radius: 15.0 # m; widest reach of a crown
  min_area: 2.5 # m²; smallest crown
  min_width: 0.13 # narrowest crown, as a share of its height
  disc: 1.5 # m; diameter of the eroding disc (the paper: 5 pixels of 0.3 m)
  min_rise: 0.1 # m; least height of a peak above its reconstruction
  suppression: 2.0 # m; of two tops nearer than this, the lower goes

silva: # each cell goes to the nearest top
  min_height: 3.0 # m; lowest tree
  smoothing: 0.3 # m; sigma of the Gaussian over the canopy; one pixel of a coarser raster
  crown_floor: 0.3 # cells below this share of the top's height are dropped
  max_radius: 15.0 # m; widest reach of a crown
  min_area: 2.5 # m²; smallest crown
  min_width: 0.13 # narrowest crown, as a share of its height
  window: 2.2 # m; diameter of the search window at height 0 (the treetop paper: 2.1)
  window_growth: 0.06 # m/m; what each metre of height adds to it; 0 fixes it
  crown_factor: 0.6 # widest crown diameter, as a share of the tree's height

dome: # domes fitted to the canopy

street: # street trees by a marked point process

region_growing: # crowns grown from the highest cells
  min_height: 3.0 # m; lowest canopy
  smoothing: 1.0 # m; sigma of the Gaussian over the canopy (the paper: 2 pixels)
  min_area: 1.25 # m²; smallest patch of canopy and crown (the paper: 5 pixels)
  adjacency: 2.0 # m; a cell this near to a tree joins it
  max_radius: 15.0 # m; widest reach of a crown
  roads: false # keep only the canopy near roads, where the survey has any
  line_distance: 20.0 # m; what is near to a centre line
  polygon_distance: 1.0 # m; what is near to a road polygon

cnn_filter: # the filter for roofs and other non-trees

rows: # street trees, their rows and their gaps

classifier: # learning species

evaluation: # scoring against the reference
  match: "auto" # auto: iou for reference crowns, distance for points; crown: point in crown
  min_iou: 0.4 # a pair of boxes counts above this overlap
  bootstrap: 1000 # resamples for the 95% intervals
