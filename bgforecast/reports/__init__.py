"""Figures, the HTML pages and the tables that a run prints."""
