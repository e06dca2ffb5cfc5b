"""What every other package builds on: errors, labels, times, units, randomness and geometry."""
