from crownflow.config.section import Section


class Classifier(Section):
    pass
