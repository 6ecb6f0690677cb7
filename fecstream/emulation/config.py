"""What a link does to packets, and how a proxy runs."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from fecstream.settings import Duration, Rate, Settings, Share, Size, conflict

Probability = Annotated[Share, Field(le=1)]


class LinkConfig(Settings):
    """The impairments of one direction. The default is a perfect link."""

    loss: Probability = 0.0
    """The share of packets lost in the long run; each on its own, unless `burst` is set."""
    burst: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = None
    """The mean length in packets of a bad spell, for Gilbert-Elliott loss."""
    bad_loss: Probability = 1.0
    """The loss in a bad spell."""
    good_loss: Probability = 0.0
    """The loss between bad spells."""
    delay: Duration = 0.0
    jitter: Duration = 0.0
    """Each packet waits between none and this much longer, so packets overtake each other."""
    reorder: Probability = 0.0
    """The share of packets that are held back by `reorder_delay`."""
    reorder_delay: Duration = 0.01
    duplicate: Probability = 0.0
    corrupt: Probability = 0.0
    """The share of packets that have one bit flipped."""
    rate: Rate = math.inf
    """A bottleneck, in bits per second of UDP payload."""
    queue: Duration = 0.1
    """The longest wait for the bottleneck. A packet that would wait longer is dropped."""
    memory_limit: Annotated[Size, Field(gt=0)] = 256 << 20
    """The most that delayed packets may take up."""
    seed: Annotated[int, Field(ge=0)] | None = None
    """Makes every choice repeatable."""
    blackout: Duration = 0.0
    """A time for which every packet is dropped."""
    blackout_at: Duration = 0.0
    """When it begins, counted from the first packet."""
    blackout_every: Duration | None = None
    """The time from the start of one blackout to the start of the next. Unset, there is one."""

    @property
    def bad_share(self) -> float:
        """The share of packets that must fall in bad spells for the loss to come to `loss`."""
        return (self.loss - self.good_loss) / (self.bad_loss - self.good_loss)

    @model_validator(mode="after")
    def _check_bursts(self) -> Self:
        if self.burst is None:
            if (self.good_loss, self.bad_loss) != (0, 1):
                raise conflict("`good_loss` and `bad_loss` shape bursts, so set `burst` too")
        elif not self.good_loss <= self.loss < self.bad_loss:
            raise conflict("with bursts, `loss` must be at least `good_loss` and below `bad_loss`")
        elif self.burst < (shortest := self.bad_share / (1 - self.bad_share)) - 1e-9:
            shortest = math.ceil(100 * shortest - 1e-6) / 100
            raise conflict(f"`burst` must be at least {shortest:g} to lose {self.loss:.0%}")
        return self

    @model_validator(mode="after")
    def _check_blackout(self) -> Self:
        if not self.blackout and (self.blackout_at or self.blackout_every is not None):
            raise conflict("`blackout_at` and `blackout_every` need a `blackout` to time")
        if self.blackout_every is not None and self.blackout_every <= self.blackout:
            raise conflict("`blackout_every` must be longer than `blackout`")
        return self


class ProxyConfig(LinkConfig):
    """A link's impairments, which apply to each direction apart, and the proxy's own settings."""

    interface: str | None = None
    """The interface of whichever address is a multicast group; with no group, where to listen."""
    ttl: Annotated[int, Field(ge=0, le=255)] = 1
    """The hops that packets forwarded to a group may travel."""
    max_flows: Annotated[int, Field(ge=1)] = 256
    """Senders served at once. One more takes the place of the longest idle."""
    flow_timeout: Annotated[Duration, Field(gt=0)] = 120.0
    """The silence after which a sender is forgotten, and replies no longer reach it."""
    wait_for_network: bool = False
    """At the start, wait for a name, an address or an interface that is not there yet."""
