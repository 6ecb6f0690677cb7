import math

import pytest

import fecstream
from fecstream import ArgumentError, ReceiverConfig, SenderConfig, values


@pytest.mark.parametrize(
    ("parse", "spelling", "value"),
    [
        (values.parse_address, "example.org:9000", ("example.org", 9000)),
        (values.parse_address, " udp://[::1]:0 ", ("::1", 0)),
        (values.parse_address, "[fe80::1%e0]:5", ("fe80::1%e0", 5)),
        (values.parse_address, ":9000", ("", 9000)),
        (values.parse_address, ("::1", 9, 0, 0), ("::1", 9)),
        *[(values.parse_share, text, 0.3) for text in (0.3, "0.3", "30%", "30 %", "0,3", ".3")],
        (values.parse_share, "150%", 1.5),
        *[(values.parse_rate, text, 1e8) for text in ("100M", "100Mbit", "100 Mbps", "1e8", 1e8)],
        (values.parse_rate, "100 mbit/s", 1e8),
        (values.parse_rate, "1,5G", 1.5e9),
        (values.parse_rate, "800k", 8e5),
        (values.parse_rate, "10MB/s", 8e7),
        (values.parse_rate, "MAX", math.inf),
        (values.parse_duration, "20ms", 0.02),
        (values.parse_duration, "2m", 120),
        (values.parse_duration, 5, 5),
        (values.parse_size, "200MB", 200_000_000),
        (values.parse_size, "64 MiB", 64 << 20),
    ],
)
def test_spellings_are_read_as_meant(parse, spelling, value):
    assert parse(spelling) == value


@pytest.mark.parametrize(
    ("parse", "spelling", "hint"),
    [
        *[(values.parse_address, text, "host:port") for text in ("host", "::1:9", "[x]:9", 9000)],
        (values.parse_address, "tcp://host:1", "host:port"),
        (values.parse_address, "host:70000", "65535"),
        (values.parse_share, "30", "write 30%"),
        *[(values.parse_share, text, "30%") for text in ("-1%", "nan", math.nan, "", True, "3x")],
        (values.parse_rate, "100", "add a unit"),
        (values.parse_rate, "1,000M", "ambiguous"),
        *[(values.parse_rate, text, "100M") for text in ("0", "fast", "5X")],
        (values.parse_duration, "5 weeks", "20ms"),
        (values.parse_size, "big", "200MB"),
    ],
)
def test_wrong_spellings_get_a_hint(parse, spelling, hint):
    with pytest.raises(ArgumentError, match=hint):
        parse(spelling)


@pytest.mark.parametrize("rate", [800e3, 100e6, 1.5e9, math.inf])
def test_a_formatted_rate_reads_back(rate):
    assert values.parse_rate(values.format_rate(rate)) == rate


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"loss": 0.1, "repair": 0.5}, "not both"),
        ({"loss": 30}, "loss: 3000% is more than the limit of 90%"),
        ({"packet_size": 70_000}, "packet_size"),
        ({"block_size": 0}, "block_size"),
        ({"los": 0.1}, "no option 'los'"),
    ],
)
def test_a_bad_setting_is_one_line_and_both_kinds_of_error(options, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        SenderConfig(**options)
    assert isinstance(caught.value, fecstream.FecError)
    assert "\n" not in str(caught.value)


def test_options_are_laid_over_a_config():
    merged = SenderConfig.merge(SenderConfig(loss="20%", rate="1M"), {"rate": "2M"})
    assert (merged.loss, merged.rate) == (0.2, 2e6)
    with pytest.raises(ArgumentError, match="must be a SenderConfig"):
        SenderConfig.merge(ReceiverConfig(), {})


def test_every_public_name_resolves():
    assert [getattr(fecstream, name).__name__ for name in fecstream.__all__] == fecstream.__all__
