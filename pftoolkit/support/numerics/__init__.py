"""Numerical building blocks that know nothing of gravitational waves."""
