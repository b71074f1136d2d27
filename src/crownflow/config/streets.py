from crownflow.config.section import Section


class Street(Section):
    pass


class Rows(Section):
    pass
