"""Putting measured tables into the manual's pages."""

import re
from pathlib import Path

from crownflow.files import write_text

PLACE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def write_tables(tables: dict[str, str], docs: Path) -> set[str]:
    """Replace what stands between `<!-- table: NAME -->` and `<!-- end -->`. Returns the names that had a place."""
    placed = set()

    def filled(place: re.Match[str]) -> str:
        start, name, end = place.groups()
        if name not in tables:
            return place[0]
        placed.add(name)
        return f"{start}\n{tables[name].strip()}\n\n{end}"

    for page in sorted(docs.rglob("*.md")):
        old = page.read_text(encoding="utf-8")
        if (new := PLACE.sub(filled, old)) != old:
            write_text(page, new)
    return placed
