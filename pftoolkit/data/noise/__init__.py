"""The noise of each SFT and bin, and what in it is not Gaussian: lines, glitches and vetoes."""
