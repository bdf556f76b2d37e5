"""Efficiencies, sensitivities and predictions."""
