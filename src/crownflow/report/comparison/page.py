"""compare.html: one file without scripts, which needs no network."""

from pathlib import Path
from typing import Any

from crownflow.errors import INFLATED
from crownflow.files import PathLike, write_text
from crownflow.report.templates import ASSETS, inlined, template

HERE = Path(__file__).parent


def write_page(summary: dict[str, Any], drawings: list[dict[str, Any]], survey_name: str, path: PathLike) -> None:
    styles = [inlined(ASSETS / "page.css"), inlined(HERE / "compare.css")]
    inflated = [warning for warning in summary["warnings"] if INFLATED in warning]
    page = template(HERE / "compare.html.j2")
    write_text(path, page.render(**summary, drawings=drawings, name=survey_name, styles=styles, inflated=inflated))
