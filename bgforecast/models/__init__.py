"""Trained models: they predict, save, load and export."""
