"""Receivers with trained weights."""
