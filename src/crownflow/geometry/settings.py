"""What counts as a row of trees."""

from crownflow.settings import Section, setting


class RowShape(Section):
    max_spacing: float = setting(25.0, "m; widest step between neighbours in a row", gt=0, le=50)
    max_offset: float = setting(2.5, "m; how far a tree may stand beside the line of its row", gt=0, le=10)
    max_energy: float = setting(0.3, "highest alignment energy of three trees in a row", gt=0, le=1)
    min_trees: int = setting(4, "fewest trees in a row", ge=3)
    max_gap: float = setting(45.0, "m; longest break across which a row goes on", ge=0, le=100)
