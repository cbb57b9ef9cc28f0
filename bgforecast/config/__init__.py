"""Typed settings. An unknown key is an error that suggests the nearest one."""

from bgforecast.config.resolve import configure
from bgforecast.config.run import Config

__all__ = ["Config", "configure"]
