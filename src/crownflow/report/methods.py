"""The methods paragraph: a sentence for each step that ran, and the papers behind them."""

from collections.abc import Iterator

from crownflow import __version__
from crownflow.report.run import Run

PAPERS = {  # by the words that cite them
    "Aval et al.": "Aval, Demuynck, Zenou, Fabre, Sheeren, Fauvel, Adeline and Briottet (2018). Detection of "
    "individual trees in urban alignment from airborne data and contextual information: a marked point process "
    "approach. ISPRS Journal of Photogrammetry and Remote Sensing 146, 197–210. doi:10.1016/j.isprsjprs.2018.09.016",
    "Popescu and Wynne": "Popescu and Wynne (2004). Seeing the trees in the forest: using lidar and multispectral data "
    "fusion with local filtering and variable window size for estimating tree height. Photogrammetric Engineering and "
    "Remote Sensing 70(5), 589–604.",
    "Weinstein et al.": "Weinstein et al. (2019), on crown detection in RGB imagery by a network pretrained on labels "
    "from LiDAR.",
    "Xiao et al.": "Xiao, Qin and Huang. Treetop detection using convolution neural networks trained through "
    "automatically generated pseudo labels.",
    "Xie et al.": "Xie, Bao, Shekhar and Knight. A TIMBER framework for mining urban tree inventories using remote "
    "sensing datasets.",
    "Yang et al.": "Yang, Wu, Praun and Ma (2009). Tree detection from aerial imagery.",
}
FOUND = {
    "maxima": "as local maxima of the canopy height (Popescu and Wynne 2004), with crowns from a watershed",
    "tophat": "as peaks of the canopy height by top-hat reconstruction (Xiao et al.), with crowns from a watershed",
    "silva": "as local maxima of the canopy height, with each cell given to the nearest top (the method of Silva and "
    "others, as used by Weinstein et al. 2019)",
    "dome": "by fitting domes to the height model around its local maxima (Xie et al.)",
    "street": "by a marked point process that favours trees in line (Aval et al. 2018) and leaves out most others",
    "region-growing": "by growing crowns down from the highest cells of the canopy (Aval et al. 2018)",
    "template": "by labelling each pixel as tree or not and matching crown templates in that canopy (Yang et al. 2009)",
    "treetop": "by a fully convolutional network that marks treetops in height and imagery (Xiao et al.)",
    "retinanet": "by a RetinaNet that draws a box around each crown in the imagery (Weinstein et al. 2019)",
    "fusion": "by a convolutional network that draws crown centres and extents from the survey's height or imagery",
}
HEIGHTS = {
    "lidar": "Heights above the ground were derived from airborne LiDAR",
    "chm": "Heights were taken from the supplied canopy height model",
    "dsm": "Heights above the ground were derived from the supplied surface model",
}


def _sentences(run: Run) -> Iterator[str]:
    yield f"The inventory was made with Crownflow {__version__}."
    if run.height_kind:
        yield f"{HEIGHTS[run.height_kind]}, on a grid of {run.pixel:g} m."
    else:
        yield "The survey has no height data, so heights are unknown."
    if (run.results / "rasters" / "ndvi.vrt").exists():
        yield "The vegetation mask draws on the imagery's NDVI (Aval et al. 2018)."
    yield f"Trees were found {FOUND.get(run.detector, f'by the detector {run.detector}')}."
    if "train" in run.steps:
        teacher = "this survey's labelled trees" if run.settings.get("labels") else "labels made from this survey"
        yield f"Its model was trained on {teacher}."
    elif any(card.get("method") == run.detector for card in run.models):
        yield "Its model was trained beforehand and used as it is."
    if "filter" in run.steps:
        judged = "the detections" if run.settings.get("filter") == "on" else "the detections near buildings"
        yield f"A small network screened {judged} for roofs and other non-trees (Xie et al.)."
    if run.rows:
        yield (
            "Trees in line were linked into rows with the alignment energy of Aval et al. (2018), and a place where "
            "a row lacks a tree was marked as a gap."
        )
    if "species" in run.steps:
        yield "Species come from a vote among each crown's classified pixels (Aval et al. 2018)."
    if run.scored:
        yield "Accuracy was measured by pairing the trees one to one with those of the reference."


def methods(run: Run) -> tuple[str, list[str]]:
    """The paragraph, and the papers that it cites."""
    paragraph = " ".join(_sentences(run))
    return paragraph, [paper for cited, paper in PAPERS.items() if cited in paragraph]
