"""The kinds of data that drop the phase between SFTs: nearest-bin and recombined power."""
