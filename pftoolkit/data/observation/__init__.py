"""Which detectors observed, when, and with how much noise."""
