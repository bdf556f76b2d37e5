"""Pulsar ephemerides: from a .par file to a `Source`. Start with `ephemeris.py`."""
