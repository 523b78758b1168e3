"""A whole study, from its source to a recommendation."""
