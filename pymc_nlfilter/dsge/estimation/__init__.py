"""Estimation as a .mod file describes it."""
