"""What there is to send: a tree of files, or a pipe."""
