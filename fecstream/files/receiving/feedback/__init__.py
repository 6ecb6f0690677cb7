"""Answering a sender that asks for feedback."""
