"""Would outlines from a network be better than ours? Each way outlines the same trees of a default run.

SAM 2.1 is the best teacher that such a network could have, since no set that may teach has drawn outlines.
It needs the package `transformers`, and downloads 156 MB.
"""

from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import rasterio
import shapely
import torch
from rasterio.features import shapes
from surveys import parser, run
from transformers import Sam2Model, Sam2Processor

import crownflow
from crownflow.learning.labels import ellipses_in

SAM = "facebook/sam2.1-hiera-tiny"
WINDOW, MARGIN = 400, 50  # pixels: of the part of a photo whose trees SAM outlines at once, and around it


def largest_patch(mask: np.ndarray, transform: rasterio.Affine, otherwise: shapely.Polygon) -> shapely.Polygon:
    patches = [shapely.geometry.shape(patch) for patch, _ in shapes(np.uint8(mask), mask, transform=transform)]
    return max(patches, key=shapely.area, default=otherwise)


def cut_to_canopy(crowns: gpd.GeoSeries, canopy: Path) -> Iterator[shapely.Polygon]:
    with rasterio.open(canopy) as raster:
        for crown in crowns:
            window = raster.window(*crown.buffer(1).bounds).round()
            is_canopy = raster.read(1, window=window, boundless=True) == 1
            cut = crown & largest_patch(is_canopy, raster.window_transform(window), crown)
            yield max(shapely.get_parts(cut), key=shapely.area) if cut.area else crown


@torch.inference_mode()
def by_sam(crowns: gpd.GeoSeries, imagery: Path) -> gpd.GeoSeries:
    network, processor = Sam2Model.from_pretrained(SAM, use_kernels=False), Sam2Processor.from_pretrained(SAM)
    outlines = crowns.copy()
    for path in sorted(imagery.glob("*.tif")):
        with rasterio.open(path) as photo:
            colours, transform = np.moveaxis(photo.read((1, 2, 3)), 0, 2), photo.transform
        left, bottom, right, top = crowns.bounds.to_numpy().T
        boxes = np.column_stack([*(~transform * (left, top)), *(~transform * (right, bottom))])
        centres, size = (boxes[:, :2] + boxes[:, 2:]) / 2, np.array(colours.shape[1::-1])
        is_inside = ((centres >= 0) & (centres < size)).all(axis=1)
        starts = (centres // WINDOW * WINDOW - MARGIN).clip(0, (size - WINDOW - 2 * MARGIN).clip(0)).astype(int)
        for col, row in np.unique(starts[is_inside], axis=0):
            trees = np.flatnonzero(is_inside & (starts == [col, row]).all(axis=1))
            picture = colours[row:, col:][: WINDOW + 2 * MARGIN, : WINDOW + 2 * MARGIN]
            asked = processor(picture, input_boxes=[(boxes[trees] - [col, row] * 2).tolist()], return_tensors="pt")
            found = network(**asked, multimask_output=False).pred_masks
            to_map = transform * rasterio.Affine.translation(col, row)
            for tree, mask in zip(trees, processor.post_process_masks(found, asked["original_sizes"])[0]):
                outlines.iloc[tree] = largest_patch(mask[0].numpy(), to_map, crowns.iloc[tree])
    return outlines


def main() -> None:
    options = parser(__doc__).parse_args()
    print("| Survey | Ours | Ellipses | Ours, cut to the canopy map | SAM 2.1 |\n" + "|---" * 5 + "|")
    for name in ("bonn", "jutland"):
        survey = options.data / name
        results = run(survey, options.work / "runs" / name, "inventory", "mosaics").results
        crowns, figures = gpd.read_file(results / "trees.gpkg", layer="crowns").geometry, []
        ellipses, canopy = ellipses_in(crowns.bounds.to_numpy()), results / "rasters" / "canopy.vrt"
        for outlines in (crowns, ellipses, cut_to_canopy(crowns, canopy), by_sam(crowns, survey / "imagery")):
            gpd.GeoSeries(list(outlines), crs=crowns.crs).to_file(path := options.work / "outlines.gpkg")
            scores = crownflow.score(path, survey / "reference.gpkg", match="outline", min_iou=0.5, bootstrap=0)
            figures.append(f"{scores['f1']:.3f}")
        print(f"| {name} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
