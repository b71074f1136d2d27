"""Whether the values of a height raster can be what its folder and its unit say."""

from crownflow.errors import SurveyError
from crownflow.survey.source import HEIGHT_RASTERS, Header, Source

# Metres, of the height that a tenth of the sampled values exceed.
IMPOSSIBLE = {"chm": 110.0, "dsm": 9000.0, "dtm": 9000.0}
USUAL_CANOPY = (1.0, 60.0)
_REMEDY = (
    "If its values are centimetres or feet, set `z_unit`, such as z_unit=cm. "
    "If such a value marks missing data, declare it with `gdal_edit -a_nodata`."
)


def check_heights(source: Source, header: Header) -> str | None:
    """Refuses impossible heights, and returns a note on unusual ones."""
    if source.kind not in HEIGHT_RASTERS:
        return None
    metres = header.brightest * source.z_unit
    if metres > IMPOSSIBLE[source.kind]:
        other = " If it holds elevations, move it to dsm/." if source.kind == "chm" else ""
        raise SurveyError(f"{source.path}: its heights pass {metres:,.0f} m, which cannot be right. {_REMEDY}{other}")
    if source.kind == "chm" and metres > USUAL_CANOPY[1]:
        return f"Much of the canopy is over {USUAL_CANOPY[1]:g} m tall. {_REMEDY}"
    if source.kind == "chm" and 0 < metres < USUAL_CANOPY[0]:
        return f"Nearly all of the canopy is under {USUAL_CANOPY[0]:g} m tall. Check the file's scale and unit."
    return None
