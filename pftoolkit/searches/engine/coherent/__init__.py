"""The kind of data that keeps the phase over a stretch of SFTs."""
