"""Sockets, pacing, and the asyncio sender and receiver."""
