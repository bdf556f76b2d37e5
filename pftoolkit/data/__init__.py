"""What both halves start from: detectors, geometry, sources, SFTs and their noise."""
