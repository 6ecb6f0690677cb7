"""A receiver's disk work. Everything here blocks, and runs as jobs on worker threads."""
