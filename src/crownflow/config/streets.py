from crownflow.config.section import Section

ROAD_CLASSES = ("primary", "secondary", "tertiary", "residential", "service")


class Street(Section):
    pass


class Rows(Section):
    pass
