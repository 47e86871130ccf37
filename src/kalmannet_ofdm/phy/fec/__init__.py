"""Channel codes, and decoders that give soft output."""
