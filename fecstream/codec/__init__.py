"""Erasure codes: arrays in, arrays out."""

from fecstream.codec.code import Code
from fecstream.codec.decoder import Decoder
from fecstream.codec.errors import WorkLimitError
from fecstream.codec.matrices.matrix import pseudo_band_order
from fecstream.codec.warming import warm_up

__all__ = ["Code", "Decoder", "WorkLimitError", "pseudo_band_order", "warm_up"]
