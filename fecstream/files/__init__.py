"""File broadcast."""
