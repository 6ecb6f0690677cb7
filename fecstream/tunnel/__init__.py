"""Any UDP application's traffic, over one protected stream in each direction."""
