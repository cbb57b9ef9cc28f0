"""Scores of forecasts and of alerts, in mg/dL. docs/metrics.md defines each."""
