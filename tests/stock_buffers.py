"""Caps socket buffers as a stock Linux does, whatever this machine allows.

Run as a module, it is the `fecstream` command under that cap.
"""

from fecstream.cli.main import main
from fecstream.net.system import options

STOCK_LIMIT = 208 * 1024  # net.core.rmem_max and net.core.wmem_max


def impose():
    grow = options.grow_buffer
    options.grow_buffer = lambda sock, option, size: grow(sock, option, min(size, STOCK_LIMIT))


if __name__ == "__main__":
    impose()
    main()
