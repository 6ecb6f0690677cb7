"""Every exception that fecstream raises on purpose."""


class FecError(Exception):
    """The root of all fecstream exceptions. Its text is one line, fit to show to a user."""


class ArgumentError(FecError, ValueError):
    """An argument or a setting is wrong."""


class NetworkError(FecError, OSError):
    """The system refused a socket: a port in use, an unknown host, a packet beyond the MTU."""


class ClosedError(FecError):
    """The sender or receiver is closed, or the stream is over."""
