"""Antenna patterns and frequency tracks."""
