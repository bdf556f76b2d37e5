"""From the peaks of a sweep to one candidate for each source or line."""
