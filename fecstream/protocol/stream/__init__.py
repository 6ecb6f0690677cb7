"""The state machines of a stream of messages."""
