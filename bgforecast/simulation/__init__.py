"""A virtual cohort with type 1 diabetes: data that needs no agreement, and truth to check forecasts against."""

from bgforecast.simulation.trial import Trial, run_trial, simulate

__all__ = ["Trial", "run_trial", "simulate"]
