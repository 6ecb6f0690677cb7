"""What a command shows of itself while it runs: lines of counts, metrics, and readiness."""

from fecstream.cli.monitoring.figures import receiver_figures, sender_figures, tunnel_figures
from fecstream.cli.monitoring.monitor import monitored, monitoring_options

__all__ = [
    "monitored",
    "monitoring_options",
    "receiver_figures",
    "sender_figures",
    "tunnel_figures",
]
