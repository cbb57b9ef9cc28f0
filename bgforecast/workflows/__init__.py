"""Whole runs: train, evaluate, tune and study, with their tracking and output."""
