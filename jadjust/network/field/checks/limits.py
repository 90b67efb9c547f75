"""When a difference is too large."""

# One row of a check, as the result's JSON has it.
CheckRecord = dict[str, object]

# In sigmas. Chance exceeds it once in 1,000 times, as it does the test of each observation.
CRITICAL = 3.29


def judged(name: str, value: float | None, sigma: float) -> CheckRecord:
    """The value under its name, and its limit under `name_limit`."""
    return {name: value, f"{name}_limit": None if value is None else CRITICAL * sigma}


def with_verdict(record: CheckRecord) -> CheckRecord:
    """With the `share` of its limit that the worst figure uses, and whether it `passed`."""
    shares = [
        abs(value) / limit
        for name, value in record.items()
        if isinstance(value, float) and isinstance(limit := record.get(f"{name}_limit"), float)
        if limit > 0
    ]
    return record | {"share": max(shares, default=0.0), "passed": max(shares, default=0.0) <= 1}


def share_of(record: CheckRecord) -> float:
    return share if isinstance(share := record["share"], float) else 0.0
