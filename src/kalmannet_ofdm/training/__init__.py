"""Training learned receivers with Lightning."""
