"""What an operator chooses about a server."""

import math
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from hushcast.errors import InputError
from hushcast.protocol import limits
from hushcast.protocol.addresses import PORT, is_group, parse_address
from hushcast.protocol.excludes import PatternFiles, Patterns
from hushcast.protocol.messages import MODES, Mode

if TYPE_CHECKING:  # `serve` checks its settings and listens before it loads numpy
    from hushcast.coding.limiter import OwnScheme

MOST_DECOYS = 64
_LOWEST_RATE = 64_000
_MOST_TTL = 255
_BATCHING_SECONDS = 1.0
_BATCHING_SECONDS_FOR_MIN_CLIENTS = 30.0  # an operator who names a number of clients would rather wait
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_RATE = re.compile(r"([0-9]+(?:\.[0-9]+)?) ?([kmg]?)(?:bits?|bits?/s|bps)?", re.IGNORECASE)

CohortSize = int | Literal["all"]


def parse_rate(rate: str | float) -> float:
    """Bits a second, from a number or from text such as `100mbit`."""
    if isinstance(rate, str):
        match = _RATE.fullmatch(rate.strip())
        if not match or "Bps" in rate:
            raise InputError(f"{rate!r} is not a rate in bits a second; write it like 100mbit or 1.5gbit")
        return parse_rate(float(match[1]) * _PREFIXES[match[2].lower()])
    if not _LOWEST_RATE <= rate < math.inf:
        raise InputError(f"a rate of {rate:g} bit/s is not usable; give at least 64kbit, such as 100mbit")
    return rate


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The flags of `hushcast serve`, checked. `Server` describes each of them."""

    listen: str = f":{PORT}"
    k: int = 2
    mode: Mode = "sealed"
    scheme: "str | OwnScheme | None" = None
    cohort: CohortSize = 8
    min_clients: int | None = None
    max_wait: float | None = None
    rate: str | float | None = None
    group: str | None = None
    interface: str | None = None
    ttl: int = 1
    rounds: int | None = None
    decoys: int = 0
    pad: bool = False
    log_requests: bool = False
    exclude: Patterns = ()
    exclude_from: PatternFiles = None
    metrics: str | None = None
    archive: bool = False
    strict_privacy: bool = False

    def __post_init__(self) -> None:
        parse_address(self.listen, listening=True)
        if self.metrics is not None:
            parse_address(self.metrics, listening=True)
            if not self.metrics.strip().rpartition(":")[2].isdecimal():
                raise InputError(f"the metrics need a port; write {self.metrics!r} like 127.0.0.1:9477")
        if self.rate is not None:
            parse_rate(self.rate)
        if self.group is not None and not is_group(parse_address(self.group)[0]):
            raise InputError(f"{self.group} is not a multicast group; use one like 239.255.74.77:{PORT}")
        if self.mode not in MODES:
            raise InputError(f"there is no mode {self.mode!r}; choose one of {', '.join(MODES)}")
        if self.cohort != "all" and not (type(self.cohort) is int and self.cohort >= 1):
            raise InputError(f"cohort must be a whole number of at least 1, or all, not {self.cohort!r}")
        if self.scheme is not None:
            from hushcast.coding.planning.stepwise import check_scheme

            check_scheme(self.scheme)
        if self.max_wait is not None and not 0 <= self.max_wait < math.inf:
            raise InputError(f"max_wait must be 0 or more seconds, not {self.max_wait}")
        for name, low, high in (
            ("k", 1, math.inf),
            ("min_clients", 1, limits.CONNECTIONS),
            ("ttl", 0, _MOST_TTL),
            ("rounds", 1, math.inf),
            ("decoys", 0, MOST_DECOYS),
        ):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and low <= value <= high):
                span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
                raise InputError(f"{name} must be a whole number {span}, not {value!r}")
        if self.strict_privacy:
            self._check_strict_privacy()

    def _check_strict_privacy(self) -> None:
        shares_rows = "it is for rows that several clients share, which tell each what the others want"
        for flag, is_given, reason in (
            (f"--mode {self.mode}", self.mode != "sealed", shares_rows),
            ("--scheme", self.scheme is not None, shares_rows),
            ("--decoys", self.decoys > 0, shares_rows),
            ("--cohort", self.cohort not in (1, Settings.cohort), shares_rows),
            ("--metrics", self.metrics is not None, "they show anyone how many bytes each round has saved"),
        ):
            if is_given:
                raise InputError(f"--strict-privacy does not go with {flag}: {reason}; leave one of them out")

    @property
    def bytes_per_second(self) -> float | None:
        """The rate that the operator has fixed, if any."""
        return None if self.rate is None else parse_rate(self.rate) / 8

    @property
    def may_stream(self) -> bool:
        """Whether rounds may be compressed, and cut into segments.

        The paper's modes and schemes are sent just as they are planned, and a defence would be undone.
        """
        return self.is_sealed and not (self.scheme or self.hides_lengths or self.decoys)

    @property
    def hides_lengths(self) -> bool:
        """Whether nothing may be sent that shows a file's exact length, such as its chunk list."""
        return self.pad or self.strict_privacy

    @property
    def limits_reads(self) -> bool:
        """Whether k bounds the rows that a client adds up."""
        return self.mode in ("sealed", "clear")

    @property
    def is_sealed(self) -> bool:
        """Whether rows have keys, and rounds have cohorts. Only the paper's two modes have neither."""
        return self.mode in ("sealed", "masked")

    @property
    def most_selections(self) -> float:
        """How many distinct selections may share a cohort. The paper's two modes have no cohorts."""
        return math.inf if self.cohort == "all" or not self.is_sealed else self.cohort

    @property
    def batching_seconds(self) -> float:
        """How long the first client of a round waits for others."""
        if self.max_wait is not None:
            return self.max_wait
        return _BATCHING_SECONDS if self.min_clients is None else _BATCHING_SECONDS_FOR_MIN_CLIENTS
