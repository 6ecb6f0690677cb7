"""The sending end of a stream."""
