from crownflow.config.section import Section


class CnnFilter(Section):
    pass
