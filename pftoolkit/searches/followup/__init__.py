"""`follow_up`: each candidate is fitted, and then judged. Start with `rounds.py`."""
