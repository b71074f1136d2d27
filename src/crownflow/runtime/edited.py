"""Copies of outputs that the user has edited, kept in edited/ before a run replaces them."""

import shutil
import time
from pathlib import Path

from crownflow.errors import warn
from crownflow.files import atomic_folder, fingerprint, snapshot
from crownflow.runtime.receipts import written_fingerprint

FOLDER = "edited"
TAKEN = "taken.txt"  # marks a copy whose edits `crownflow keep-edits` has turned into corrections
INVENTORY, UNEDITED = "trees.gpkg", "trees.parquet"


def is_edited(results: Path, output: Path) -> bool:
    """As far as its receipt tells."""
    return output.is_file() and written_fingerprint(results, output) not in (None, fingerprint(output))


def copies(results: Path) -> list[Path]:
    """The folders that hold an inventory, oldest first."""
    return sorted(path.parent for path in (results / FOLDER).glob(f"[!.]*/{INVENTORY}"))


def keep_copy(results: Path, output: Path) -> Path:
    """The folder with a copy of a GeoPackage as it is now. Beside the inventory lie its rows as the run wrote them."""
    state = fingerprint(output)[:8]
    if kept := next((results / FOLDER).glob(f"[!.]*-{state}/{output.name}"), None):
        return kept.parent
    moment = time.strftime("%Y%m%d-%H%M%S", time.gmtime())
    number = len([*(results / FOLDER).glob(f"{moment}-*")])
    with atomic_folder(folder := results / FOLDER / f"{moment}-{number}-{state}") as draft:
        snapshot(output, draft / output.name)
        if output.name == INVENTORY and (results / UNEDITED).exists():
            shutil.copy2(results / UNEDITED, draft)
    return folder


def keep_if_edited(results: Path, output: Path) -> None:
    """Before a job replaces it. Without a receipt that tells, it may have been edited."""
    written = written_fingerprint(results, output)
    if (
        not output.is_file()
        or written == fingerprint(output)
        or ((folder := keep_copy(results, output)) / TAKEN).exists()
    ):
        return
    warn(
        f"{output.name} {'was' if written else 'may have been'} edited, and this run has replaced it. The old file is "
        f"kept in {FOLDER}/{folder.name}/ of the results. If a GIS has it open, load the layers again before you edit."
        + " `crownflow keep-edits RESULTS` turns its edits into corrections."
        * (output.name == INVENTORY)
    )


def unused_edits(results: Path) -> list[str]:
    """A warning, if the inventory has edits that nothing else shows."""
    if not is_edited(results, inventory := results / INVENTORY):
        return []
    if any((results / FOLDER).glob(f"*-{fingerprint(inventory)[:8]}/{TAKEN}")):
        return []
    return [
        f"{inventory} was edited, but the report, the zones and the exports do not show those edits. Run "
        f"`crownflow keep-edits {results}`, and then the workflow again."
    ]
