"""What the tests and the benchmarks share. No test module imports another."""
