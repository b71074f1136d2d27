"""MkDocs hooks. The pages link as they lie in the repository, so the site takes in what they name outside docs/."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"\[([^\]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)")  # its text, its relative path and its anchor


def _path_of(file: File) -> str:
    return Path(str(file.abs_src_path)).resolve().relative_to(ROOT).as_posix()


def _target(page: File, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(_path_of(page)), link))


def _on_site(path: str) -> str:
    if path == "README.md":
        return "index.md"
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    # A browser would download a .yaml or a .py file, and not show it.
    return f"repository/{path}" if path.endswith(".md") else f"repository/{path}.txt"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def linked_from(page: File) -> list[str]:
        return [_target(page, link) for _, link, _ in LINK.findall(page.content_string)]

    wanted = ["README.md", *(path for page in files.documentation_pages() for path in linked_from(page))]
    while wanted:
        path = wanted.pop()
        if (ROOT / path).is_file() and not files.get_file_from_path(_on_site(path)):
            files.append(file := File.generated(config, _on_site(path), abs_src_path=str(ROOT / path)))
            wanted += linked_from(file) if file.is_documentation_page() else []
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    def relink(link: re.Match[str]) -> str:
        text, path, anchor = link.groups("")
        if (ROOT / (target := _target(page.file, path))).is_dir():
            return text  # a folder has no page
        return f"[{text}]({posixpath.relpath(_on_site(target), posixpath.dirname(page.file.src_uri) or '.')}{anchor})"

    return LINK.sub(relink, markdown)
