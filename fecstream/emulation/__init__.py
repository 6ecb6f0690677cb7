"""Loss models and the proxy."""
