"""A UDP tunnel."""
