"""Following candidates up, stage by stage, to full coherence. Start with `stages.py`."""
