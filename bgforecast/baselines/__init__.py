"""Models that are solved for or grown, not trained by Lightning."""
