"""The other half: from real SFTs to candidates, limits and verdicts. Start with `search.py`."""
