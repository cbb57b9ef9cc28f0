"""Splits, forecast windows, recommendation examples and their LightningDataModules."""
