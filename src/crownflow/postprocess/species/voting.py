"""The vote of the pixels in a crown, and of the trees in a row."""

import numpy as np

MIN_ROW = 3  # trees with a species; fewer cannot outvote one
Columns = dict[str, np.ndarray]


class CrownVote:
    """Adds up pixels window by window, since a crown may span several."""

    def __init__(self, crowns: int, species: int) -> None:
        self._votes = np.zeros((crowns, species), np.int32)
        self._belief = np.zeros((crowns, species), np.float32)

    def add(self, crown: np.ndarray, probabilities: np.ndarray) -> None:
        np.add.at(self._votes, (crown, probabilities.argmax(axis=1)), 1)
        np.add.at(self._belief, crown, probabilities.astype(np.float32))

    def result(self, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each crown's species and its share of the pixels; "" and NaN without pixels. Probabilities break ties."""
        most, pixels = self._votes.max(axis=1), self._votes.sum(axis=1)
        winner = np.where(self._votes == most[:, None], self._belief, -1).argmax(axis=1)
        share = np.where(pixels > 0, most / np.maximum(pixels, 1), np.nan)
        return np.where(pixels > 0, np.array(names)[winner], ""), share.round(3)


def row_vote(species: np.ndarray, row_id: np.ndarray, majority: float) -> np.ndarray:
    """A row's commonest species goes to all its trees, if it has no equal and more than `majority` of the votes.

    A tree without a species ("") does not vote, and takes the row's. Rows below 0 are no rows.
    """
    voted = species.copy()
    order = np.flatnonzero(row_id >= 0)
    order = order[np.argsort(row_id[order], kind="stable")]
    for members in np.split(order, np.flatnonzero(np.diff(row_id[order])) + 1):
        names, votes = np.unique(species[members][species[members] != ""], return_counts=True)
        if votes.sum() >= MIN_ROW and votes.max() > majority * votes.sum() and (votes == votes.max()).sum() == 1:
            voted[members] = names[votes.argmax()]
    return voted


def species_columns(crowns: list[Columns], rows: list[Columns], majority: float) -> Columns:
    """The batches' columns as one table, with the row-corrected `species`. Tables are joined by `tree_id`."""
    table = {name: np.concatenate([batch[name] for batch in crowns]) for name in crowns[0]}
    row_id = np.full(len(table["tree_id"]), -1)
    for linked in rows:
        _, here, there = np.intersect1d(table["tree_id"], linked["tree_id"], return_indices=True)
        row_id[here] = linked["row_id"][there]
    return {"species": row_vote(table["species_raw"], row_id, majority)} | table
