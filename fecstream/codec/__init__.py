"""Erasure codes: arrays in, arrays out."""

from fecstream.codec import code, seeds, window
from fecstream.codec.code import Code
from fecstream.codec.decoder import Decoder
from fecstream.codec.errors import WorkLimitError
from fecstream.codec.matrices.matrix import pseudo_band_order

__all__ = ["Code", "Decoder", "WorkLimitError", "pseudo_band_order", "warm_up"]


def warm_up() -> None:
    """Load or compile the kernels of the block codes and of the sliding-window code."""
    code.warm_up()
    seeds.warm_up()
    window.warm_up()
