"""The wire format and the state machines. No sockets, no clock, no asyncio."""
