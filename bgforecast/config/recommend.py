"""The `recommend.*` settings."""

from bgforecast.config.sections import Section


class RecommendSettings(Section):
    pass
