"""Sending a broadcast with a return path: only what receivers lack, until they have it."""
