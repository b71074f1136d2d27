"""The settings for checking a register."""

from crownflow.settings import Section, setting


class RegisterCheck(Section):
    reach: float = setting(2.0, "m; a row with no canopy this near is not_seen", ge=0.5, le=10)
    max_shift: float = setting(10.0, "m; largest constant shift of the register to look for; 0: none", ge=0, le=30)
