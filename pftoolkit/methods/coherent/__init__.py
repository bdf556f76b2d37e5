"""PowerFlux that keeps the phase over each stretch of SFTs. Start with `method.py`."""
