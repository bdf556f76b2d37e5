"""The efficiency of a search and its follow-up, from injections. Start with `campaign.py`."""
