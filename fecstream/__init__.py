"""Data across lossy UDP, with no retransmission."""
