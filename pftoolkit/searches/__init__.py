"""One search object, and the public functions over it. Start with `search.py`."""
