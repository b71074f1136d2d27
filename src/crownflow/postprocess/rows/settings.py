"""The settings of rows."""

from crownflow.geometry.settings import RowShape
from crownflow.layers.settings import NearRoads
from crownflow.settings import Switch, setting


class Rows(RowShape, NearRoads):
    find: Switch = setting("auto", "auto: where the survey has roads, or the detector is street")
