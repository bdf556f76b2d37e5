"""Labelling results and keeping them on disk."""
