"""What knows nothing of gravitational waves: numerics, checks, execution, storage and tables."""
