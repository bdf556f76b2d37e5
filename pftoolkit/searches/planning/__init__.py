"""What a search would cost and how deep it would reach, without running it."""
