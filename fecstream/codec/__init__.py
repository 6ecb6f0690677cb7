"""Erasure codes: arrays in, arrays out."""
