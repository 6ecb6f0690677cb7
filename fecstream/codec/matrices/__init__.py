"""The sparse binary code of a block, and how it is drawn from a seed."""
