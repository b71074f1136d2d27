"""Default styles in the GeoPackage's `layer_styles` table, from which QGIS draws each layer as it opens."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import pyarrow as pa
import pyogrio

Symbol = tuple[str, dict[str, str]]  # QGIS's kind of symbol and its options; sizes are millimetres
Rule = tuple[str, str, Symbol]  # legend label, filter, symbol

DARK = "16,32,26,255"
HEIGHT_CLASSES = [
    ("Under 5 m", "height_m < 5", "76,201,240"),
    ("5 to 10 m", "height_m >= 5 AND height_m < 10", "184,242,90"),
    ("10 to 20 m", "height_m >= 10 AND height_m < 20", "255,225,77"),
    ("20 to 30 m", "height_m >= 20 AND height_m < 30", "255,154,61"),
    ("30 m and more", "height_m >= 30", "255,79,154"),
    ("Height unknown", "height_m IS NULL", "77,255,210"),
]


def _marker(shape: str, colour: str, size: float) -> Symbol:
    return "marker", {"name": shape, "color": f"{colour},255", "size": str(size), "outline_color": DARK}


def _crown(colour: str) -> Symbol:
    """Nearly clear, so that the imagery shows through."""
    return "fill", {"color": f"{colour},50", "outline_color": f"{colour},255", "outline_width": "0.35"}


STYLES: dict[str, list[Rule]] = {
    "trees": [(label, test, _marker("circle", colour, 1.4)) for label, test, colour in HEIGHT_CLASSES],
    "crowns": [(label, test, _crown(colour)) for label, test, colour in HEIGHT_CLASSES],
    "rows": [("Row of trees", "", ("line", {"line_color": "150,110,255,255", "line_width": "0.7"}))],
    "gaps": [("Gap in a row", "", _marker("diamond", "255,255,255", 3))],
    "register": [
        ("Found", "status = 'found'", _marker("circle", "76,201,240", 1.6)),
        ("Hidden: canopy, but no crown of its own", "status = 'hidden'", _marker("circle", "255,225,77", 1.6)),
        ("Not seen: no canopy", "status = 'not_seen'", _marker("circle", "255,59,48", 2.6)),
        ("Outside the survey", "status = 'outside'", _marker("circle", "207,214,210", 1.2)),
    ],
    "change": [
        ("Kept", "status = 'kept'", _marker("circle", "207,214,210", 1.0)),
        ("Lost", "status = 'lost'", _marker("square", "255,59,48", 2.4)),
        ("New", "status = 'new'", _marker("triangle", "76,201,240", 2.8)),
        ("Unsure", "status = 'unsure'", _marker("diamond", "255,225,77", 2.0)),
    ],
    "rejected": [("Rejected detection", "", _marker("square", "255,59,48", 1.8))],
}


def _qml(rules: list[Rule]) -> str:
    """Rules and not a graduated renderer, which would hide the trees without a height."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer")
    listed, symbols = SubElement(renderer, "rules", key="root"), SubElement(renderer, "symbols")
    for number, (label, test, (kind, options)) in enumerate(rules):
        SubElement(listed, "rule", key=f"rule-{number}", label=label, filter=test, symbol=str(number))
        symbol = SubElement(symbols, "symbol", name=str(number), type=kind, alpha="1")
        layer = SubElement(symbol, "layer", {"class": f"Simple{kind.title()}", "enabled": "1"})
        values = SubElement(layer, "Option", type="Map")
        for name, value in options.items():
            SubElement(values, "Option", name=name, type="QString", value=value)
    return tostring(root, encoding="unicode")


def add_styles(gpkg: Path) -> None:
    rows = [
        {
            "f_table_catalog": "",
            "f_table_schema": "",
            "f_table_name": layer,
            "f_geometry_column": pyogrio.read_info(gpkg, layer=layer)["geometry_name"],
            "styleName": "Crownflow",
            "styleQML": _qml(STYLES[layer]),
            "styleSLD": "",
            "useAsDefault": True,
            "description": "",
            "owner": "",
            "ui": "",
        }
        for layer, _ in pyogrio.list_layers(gpkg)
        if layer in STYLES
    ]
    table = pa.Table.from_pylist(rows).append_column("update_time", pa.nulls(len(rows), pa.timestamp("ms", "UTC")))
    pyogrio.write_arrow(table, gpkg, layer="layer_styles", driver="GPKG", layer_options={"FID": "id"})
