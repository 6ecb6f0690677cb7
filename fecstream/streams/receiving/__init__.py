"""The receiving end of streams."""
