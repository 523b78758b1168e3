"""The local model, its losses and the optimal H of a given set of measurements."""
