"""A folder whose files are sent as they appear."""
