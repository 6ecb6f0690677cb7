"""What all packets share: header, checksum, sealing, sessions and blocks. No I/O."""
