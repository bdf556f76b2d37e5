"""`survey`: a wide band of SFT files, searched part by part and merged into one answer."""
