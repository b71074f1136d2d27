"""Settings for learning species from the trees in the file that `species` names."""

from crownflow.settings import Section, setting


class Classifier(Section):
    column: str = setting("species", "the column that names each labelled tree's species", "labelling", min_length=1)
    point_radius: float = setting(1.5, "m; pixels this near a labelled point belong to it", "labelling", gt=0, le=20)
    max_trees: int = setting(2000, "labelled trees to learn from, shared among the species", "labelling", ge=10)
    components: int = setting(30, "minimum noise fraction components that the classifier sees", ge=1)
    balance: float = setting(0.5, "0: species weigh by their number of trees; 1: all weigh the same", ge=0, le=1)
    row_majority: float = setting(
        0.5, "a species with more than this share of a row takes all of it; 1: no row vote", "inference", ge=0, le=1
    )
