"""Designs checked on the nonlinear flowsheet."""
