"""What the data give at one template and at those near it. Start with `full_coherence.py`."""
