"""Finding lost symbols from the equations of those that arrived."""
