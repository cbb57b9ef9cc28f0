"""The `tune.*` settings."""

from bgforecast.config.sections import Section


class TuneSettings(Section):
    pass
