"""`crownflow keep-edits RESULTS`. Heavy imports wait for `run`, so that --help is quick."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from crownflow.config.loading import CORRECTIONS, stored_settings
from crownflow.errors import SurveyError
from crownflow.files import fingerprint, snapshot, write_text
from crownflow.runtime.edited import INVENTORY, TAKEN, UNEDITED, copies, keep_copy
from crownflow.runtime.lock import RunLock
from crownflow.runtime.receipts import written_fingerprint


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", type=Path, metavar="RESULTS", help="the results folder whose trees.gpkg was edited")


def _run_of(folder: Path) -> int | None:
    """Copies keep the date of the rows that their run wrote."""
    return (folder / UNEDITED).stat().st_mtime_ns if (folder / UNEDITED).exists() else None


def _take(folder: Path, earlier: list[Path], corrections: Path) -> bool:
    """Only the edits since the last copy from the same run are new."""
    from crownflow.corrections.edits import bystanders, edits_between, read_edited, read_unedited
    from crownflow.corrections.writing import add_edits
    from crownflow.inventory.user_columns import OURS

    before, crs = read_unedited(folder / UNEDITED)
    if same_run := [other for other in earlier if _run_of(other) == _run_of(folder)]:
        before = read_edited(same_run[-1] / INVENTORY, crs)
    after = read_edited(folder / INVENTORY, crs)
    if edits := edits_between(before, after, crs):
        if corrections.exists():
            snapshot(corrections, folder / "corrections-before.gpkg")
        types = {field.name: field.type for layer in after.values() for field in layer.values.schema}
        add_edits(corrections, [*edits, *bystanders(edits, before)], crs, types)
    counts = Counter(edit.kind for edit in edits)
    if emptied := sum(value is None and name in OURS for edit in edits for name, value in edit.values.items()):
        print(f"Warning: {emptied:,} of Crownflow's own values were emptied. The next run fills them.", file=sys.stderr)
    tally = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
    write_text(folder / TAKEN, f"Trees taken into {corrections}: {tally or 'none'}.\n")
    if counts:
        print(f"{folder / INVENTORY}: trees {tally}")
    return bool(counts)


def run(arguments: argparse.Namespace) -> int:
    results = arguments.results.parent if arguments.results.name == INVENTORY else arguments.results
    if not (inventory := results / INVENTORY).exists() and not copies(results):
        raise SurveyError(f"{inventory}: no such file. Name the results folder of a finished run.")
    (lock := RunLock(results)).acquire()
    corrections = Path(stored_settings(lock.results).get("corrections") or results / CORRECTIONS)
    if inventory.exists() and written_fingerprint(results, inventory) != fingerprint(inventory):
        keep_copy(results, inventory)
    folders, changed = copies(results), False
    for number, folder in enumerate(folders):
        if (folder / TAKEN).exists():
            continue
        if _run_of(folder) is None:
            print(f"Warning: {folder} has no {UNEDITED} to compare with, so it is left out.", file=sys.stderr)
        else:
            changed |= _take(folder, folders[:number], corrections)
    print(f"They are now in {corrections}. Run the workflow again." if changed else f"{inventory} has no new edits.")
    return 0
