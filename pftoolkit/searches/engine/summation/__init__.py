"""The two ways to sum a bank along its tracks: SFT by SFT, or in two levels."""
