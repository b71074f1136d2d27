"""Errors that a user can mend. Each message names the file or setting, the cause and the remedy."""

INFLATED = "THE SCORES ARE TOO HIGH"  # begins the warning that a model is scored on ground that it learned from


class CrownflowError(Exception):
    """Raised for any bad input or setting, and shown without a traceback.

    Its one argument is the message, which names the file or the setting, the cause and the remedy.
    """


class ConfigError(CrownflowError):
    """A setting is unknown, has a wrong value, or does not suit the survey."""


class SurveyError(CrownflowError):
    """An input file is missing, damaged or ambiguous."""


class ModelError(CrownflowError):
    """A model cannot be read, cannot be trained, or does not fit the data."""
