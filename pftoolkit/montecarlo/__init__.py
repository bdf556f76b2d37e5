"""The paper's half: simulated trials, and their analysis. Start with `simulation.py`."""
