"""From received tones and a belief about the channel to symbol moments and bit LLRs."""
