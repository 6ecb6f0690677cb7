"""The return path that files and streams share: probes, reports and congestion control. No I/O.

A sending core embeds a `sender.Feedback`. A receiving core keeps a `reporter.Reporter` for each
session. docs/feedback-format.md specifies their packets.
"""
