"""Following candidates up, stage by stage, to a verdict. Start with `rounds.py`."""
