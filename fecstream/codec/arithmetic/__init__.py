"""Sums of payloads, over GF(2) and GF(256), on the vector unit."""
