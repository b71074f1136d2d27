"""compare.html: one file without scripts, which needs no network."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from crownflow.files import PathLike, write_text

HERE = Path(__file__).parent
STYLES = (HERE.parent / "report" / "assets" / "page.css", HERE / "compare.css")


def write_page(summary: dict[str, Any], drawings: list[dict[str, Any]], survey_name: str, path: PathLike) -> None:
    environment = Environment(
        loader=FileSystemLoader(HERE), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["number"] = lambda value, decimals=0: "–" if value is None else f"{value:,.{decimals}f}"
    styles = [Markup(style.read_text(encoding="utf-8")) for style in STYLES]
    page = environment.get_template("compare.html.j2")
    write_text(path, page.render(**summary, drawings=drawings, name=survey_name, styles=styles))
