"""From SFTs and a template bank to SNRs. Start with `protocol.py`."""
