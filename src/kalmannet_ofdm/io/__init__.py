"""Users' files in, ours out."""
