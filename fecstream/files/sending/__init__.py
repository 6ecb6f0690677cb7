"""The sending end of a broadcast."""
