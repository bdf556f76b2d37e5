"""From a candidate's fit to its verdict: `evidence.py` measures, and `verdicts.py` decides."""
