"""Bytes as they come, over a stream: what `fecstream pipe` carries."""
