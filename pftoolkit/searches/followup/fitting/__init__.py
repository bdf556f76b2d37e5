"""From a candidate to the steady source that fits it best. Start with `fitter.py`."""
