from crownflow.config.section import Section


class Dome(Section):
    pass


class RegionGrowing(Section):
    pass
