"""The settings for comparing with an earlier survey."""

from crownflow.settings import Section, Text, setting
from crownflow.survey.settings import ZUnit


class Change(Section):
    max_shift: float = setting(10.0, "m; largest shift between the two surveys to look for; 0: none", ge=0, le=30)
    max_growth: float = setting(8.0, "m; the most that a tree can have grown; a top that rose more is new", gt=0)
    earlier_crs: Text | None = setting(None, "`crs` for the earlier survey; null: as for this one")
    earlier_bands: str | dict[str, str] | None = setting(None, "`bands` for the earlier survey; null: as for this one")
    earlier_z_unit: ZUnit | dict[str, ZUnit] | None = setting(None, "`z_unit` for the earlier survey; null: the same")
