"""Bundled plants. Each has a study file of its name beside it."""
