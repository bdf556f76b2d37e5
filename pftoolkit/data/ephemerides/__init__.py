"""Pulsar ephemerides: from a .par file to a `Source`. Start with `reading.py`."""
