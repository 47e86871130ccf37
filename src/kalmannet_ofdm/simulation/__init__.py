"""Scenarios, and the frames that are drawn from them."""
