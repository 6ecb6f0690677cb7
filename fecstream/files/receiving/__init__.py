"""The receiving end of broadcasts."""
