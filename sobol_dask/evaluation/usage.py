"""What the workers' time was spent on, over all of a study's calls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

KEY = "usage"  # In a study's history.


@dataclass(frozen=True)
class Usage:
    paid_seconds: float = 0.0  # A worker counts once for each run that it can make at a time.
    stored_seconds: float = 0.0
    lost: int = 0
    set_aside: Mapping[str, str] = field(default_factory=dict)  # Hosts, each with its reason.

    @classmethod
    def of(cls, history: Mapping[str, Any]) -> "Usage":
        stored = history.get(KEY, {})
        return cls(**{name: stored[name] for name in cls.__dataclass_fields__ if name in stored})

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(
            paid_seconds=self.paid_seconds + other.paid_seconds,
            stored_seconds=self.stored_seconds + other.stored_seconds,
            lost=self.lost + other.lost,
            set_aside={**self.set_aside, **other.set_aside},
        )

    @property
    def useful_share(self) -> float | None:
        return min(self.stored_seconds / self.paid_seconds, 1.0) if self.paid_seconds else None

    def lines(self) -> list[str]:
        """Say what is worth saying, which for a short and calm study is nothing."""
        lines = [f"Set aside: a worker on {host}. {why}" for host, why in self.set_aside.items()]
        if self.lost:
            lines.append(f"{self.lost:,} run(s) were lost with their workers, to be made again.")
        if self.paid_seconds and (self.lost or self.paid_seconds > 600):
            hours = self.paid_seconds / 3600
            lines.append(f"{self.useful_share:.0%} of {hours:,.4g} worker-hours made stored runs.")
        return lines
