"""Change from imagery alone, on `osbs-2018` and `osbs-2019`, between which no tree is known to have gone.

In a copy of the later images, some drawn crowns are painted over with open ground from the same image.
"""

from pathlib import Path

import numpy as np
import pyogrio
import rasterio
import shapely
from scipy import ndimage
from surveys import parser, run

MIN_WIDTH, FELLED_PER_PLOT, MAX_GROUND_HEIGHT = 4.0, 4, 1.0  # metres; crowns; metres
MARGIN, SWATCH = 1.0, 30  # metres around a crown, which leans otherwise each year; pixels a side of the paint


def fell(survey: Path, folder: Path) -> list[shapely.Geometry]:
    """Writes the images, and returns the felled crowns. A plot without sunlit open ground keeps all its trees."""
    crowns, felled = pyogrio.read_dataframe(survey / "reference.gpkg", layer="trees").geometry, []
    for path, heights in zip(sorted(survey.glob("imagery/*.tif")), sorted(survey.glob("chm/*.tif"))):
        with rasterio.open(path) as image, rasterio.open(heights) as chm:
            pixels, profile = image.read(), image.profile | {"compress": "deflate", "photometric": "rgb"}
            is_open = ndimage.maximum_filter(chm.read(1, out_shape=image.shape), SWATCH) < MAX_GROUND_HEIGHT
            light = np.where(is_open, ndimage.uniform_filter(pixels.mean(axis=0), SWATCH), 0)[
                SWATCH:-SWATCH, SWATCH:-SWATCH
            ]
            row, col = np.add(np.unravel_index(light.argmax(), light.shape), SWATCH // 2)
            paint = np.tile(pixels[:, row : row + SWATCH, col : col + SWATCH], (1, 20, 20))
            large = crowns[crowns.within(shapely.box(*image.bounds)) & (crowns.area > MIN_WIDTH**2)]
            for crown in large[:FELLED_PER_PLOT] if light.max() > np.median(pixels) else []:
                window = image.window(*crown.buffer(MARGIN).bounds).round_offsets().round_lengths().crop(*image.shape)
                pixels[(..., *window.toslices())] = paint[(..., *window.toslices())]
                felled.append(crown)
        if not (target := folder / "imagery" / path.name).exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            with rasterio.open(target, "w", **profile) as copy:
                copy.write(pixels)
    return felled


def main() -> None:
    arguments = parser(__doc__).parse_args()
    earlier, later = arguments.data / "osbs-2018", arguments.data / "osbs-2019"
    felled = shapely.union_all(fell(later, painted := arguments.work / "painted"))
    for survey in (later, painted):
        done = run(survey, arguments.work / f"results-{survey.name}", "change", cores=1, earlier=str(earlier))
        table = pyogrio.read_dataframe(done.results / "change.gpkg", layer="change")
        gone = table.within(felled) & table.earlier_tree_id.notna() & (survey == painted)
        print(f"{survey.name}: felled {table.status[gone].value_counts().to_dict()}", end=", ")
        print(f"others {table.status[~gone].value_counts().to_dict()}", flush=True)


if __name__ == "__main__":
    main()
