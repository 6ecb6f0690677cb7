"""The figures that commands report, by their names in a `stats` event, and the metric of each."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

Figures = dict[str, Any]
"""Numbers, or None while unknown. `drops` is by reason, and a proxy's are by direction."""

DIRECTIONS = "forward", "backward"


class Metric(NamedTuple):
    name: str
    """After `fecstream_`. A counter's ends in `_total`."""
    help: str
    is_success: bool = False
    """Does a rise in it show that the command is doing its job?"""


METRICS = {
    # On the link
    "packets_sent": Metric("sent_packets_total", "Packets sent."),
    "bytes_sent": Metric("sent_bytes_total", "UDP payload sent, repair included."),
    "source_packets": Metric("source_packets_total", "Source packets sent."),
    "repair_packets": Metric("repair_packets_total", "Repair packets sent."),
    "send_errors": Metric("send_errors_total", "Packets that the system refused to send."),
    "packets_received": Metric("received_packets_total", "Packets that arrived, good or bad."),
    "bytes_received": Metric("received_bytes_total", "UDP payload that arrived."),
    "source_packets_due": Metric("due_packets_total", "Source packets that were due here."),
    "source_packets_lost": Metric("lost_packets_total", "Source packets that did not arrive."),
    "symbols_recovered": Metric("recovered_symbols_total", "Symbols rebuilt from repair."),
    "drops": Metric("drops_total", "What this end discarded, by reason."),
    "send_rate": Metric("send_rate_bytes_per_second", "The recent rate of sending."),
    "receive_rate": Metric("receive_rate_bytes_per_second", "The recent rate of arrival."),
    "link_loss": Metric("link_loss_ratio", "The recent loss on the way here."),
    "reported_loss": Metric("reported_loss_ratio", "The loss that receivers report."),
    "repair_share": Metric("repair_ratio", "Recent repair packets per source packet."),
    "round_trip": Metric("round_trip_seconds", "The round-trip time, known with feedback."),
    "last_success": Metric("last_success_timestamp_seconds", "When work last succeeded, or 0."),
    # Files
    "broadcasts": Metric("broadcasts_total", "Broadcasts sent or received whole.", True),
    "broadcasts_failed": Metric("failed_broadcasts_total", "Broadcasts that were incomplete."),
    "broadcasts_missed": Metric("missed_broadcasts_total", "Broadcasts of which nothing came."),
    "files": Metric("files_total", "Files sent, or received and verified."),
    "file_bytes": Metric("file_bytes_total", "The size of those files."),
    "files_missing": Metric("missing_files_total", "Files of a broadcast that did not arrive."),
    "files_failed": Metric("failed_files_total", "Files that could not be read or moved."),
    "files_waiting": Metric("waiting_files", "Files in the outbox that are yet to be sent."),
    "done": Metric("done_bytes", "How much of the files is sent, or confirmed.", True),
    # Pipes
    "messages_sent": Metric("sent_messages_total", "Messages sent.", True),
    "messages_received": Metric("received_messages_total", "Messages handed over.", True),
    "messages_recovered": Metric("recovered_messages_total", "Messages rebuilt from repair."),
    "messages_lost": Metric("lost_messages_total", "Messages that will never be delivered."),
    # The tunnel
    "entered": Metric("tunnel_entered_datagrams_total", "Datagrams that entered here."),
    "left": Metric("tunnel_left_datagrams_total", "Datagrams that left here.", True),
    "recovered": Metric("tunnel_recovered_datagrams_total", "Datagrams rebuilt from repair."),
    "lost": Metric("tunnel_lost_datagrams_total", "Datagrams lost on their way here."),
    "refused": Metric("tunnel_refused_datagrams_total", "Datagrams that this end refused."),
    "flows": Metric("flows", "Flows being served."),
    # The proxy
    "own_drops": Metric("proxy_own_drops_total", "Packets that the proxy could not handle."),
}

LINK_METRICS = {
    "received": Metric("proxy_received_packets_total", "Packets that arrived."),
    "delivered": Metric("proxy_delivered_packets_total", "Packets passed on.", True),
    "lost": Metric("proxy_lost_packets_total", "Packets dropped by the loss model."),
    "throttled": Metric("proxy_throttled_packets_total", "Packets dropped at the bottleneck."),
    "overflowed": Metric("proxy_overflowed_packets_total", "Packets dropped for lack of memory."),
    "blacked_out": Metric("proxy_blacked_out_packets_total", "Packets dropped in a blackout."),
    "duplicated": Metric("proxy_duplicated_packets_total", "Packets delivered twice."),
    "corrupted": Metric("proxy_corrupted_packets_total", "Packets with a flipped bit."),
    "reordered": Metric("proxy_reordered_packets_total", "Packets held back."),
}


class MetricSample(NamedTuple):
    metric: Metric
    labels: dict[str, str]
    value: float


def samples(figures: Figures) -> Iterator[MetricSample]:
    """Each known number. Labels come from fixed sets, and never from the network."""
    for name, value in figures.items():
        if name in DIRECTIONS:
            for counted, count in value.items():
                yield MetricSample(LINK_METRICS[counted], {"direction": name}, count)
        elif name == "drops":
            for reason, count in value.items():
                yield MetricSample(METRICS[name], {"reason": reason}, count)
        elif value is not None:
            yield MetricSample(METRICS[name], {}, value)


def figures_of(stats: Any, **renamed: str) -> Figures:
    """The fields of a dataclass of counters that have a metric, some under another name."""
    fields = {
        renamed.get(f.name, f.name): getattr(stats, f.name) for f in dataclasses.fields(stats)
    }
    figures = {name: value for name, value in fields.items() if name in METRICS}
    if "drops" in figures:
        from fecstream.wire.counters import Drop

        # Every reason is there from the start, or Prometheus would miss its first rise.
        figures["drops"] = {reason.value: figures["drops"].get(reason, 0) for reason in Drop}
    return figures


def sender_figures(stats: Any) -> Figures:
    return figures_of(stats, packets="packets_sent", bytes="bytes_sent", loss="reported_loss")


def receiver_figures(stats: Any) -> Figures:
    return figures_of(stats, packets="packets_received", bytes="bytes_received")


def tunnel_figures(stats: Any) -> Figures:
    return figures_of(stats, loss="reported_loss")
