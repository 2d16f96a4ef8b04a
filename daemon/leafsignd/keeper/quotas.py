"""How much each user or client has signed with each key that has a quota."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from leafsign_core.errors import NotAllowed
from leafsignd.policy import Caller, KeyPolicy, Policy

# Beyond this many charges, those in one such part of the period are kept as one, at the time of the last.
# That bounds memory, and can only refuse a little longer.
EXACT = 256


class OverQuota(NotAllowed):
    code, http_status = "over-quota", 429


@dataclass(frozen=True)
class StoredUsage:
    """`uid` is a `Caller.account`."""

    uid: int
    key: str
    milliseconds: tuple[int, ...]
    counts: tuple[int, ...]


class Usage:
    """One caller's charges for one key, oldest first."""

    def __init__(self, milliseconds: Sequence[int] = (), counts: Sequence[int] = ()) -> None:
        self._charges = deque((time / 1000, count) for time, count in zip(milliseconds, counts, strict=False))
        self.total = sum(count for _, count in self._charges)

    def forget_before(self, start: float) -> None:
        while self._charges and self._charges[0][0] <= start:
            self.total -= self._charges.popleft()[1]

    def forget_after(self, end: float) -> None:
        self._charges = deque(each for each in self._charges if each[0] <= end)
        self.total = sum(count for _, count in self._charges)

    def allowance(self, name: str, caller: Caller, rules: KeyPolicy, now: float, wanted: int) -> int:
        """How many of the wanted signatures the caller may have now. Raises if none."""
        if rules.quota is None:
            return wanted
        self.forget_before(now - rules.quota_seconds)
        if self.total < rules.quota:
            return min(wanted, rules.quota - self.total)
        left, charges, time = self.total, iter(self._charges), now
        while left >= rules.quota:
            time, count = next(charges)
            left -= count
        raise OverQuota(
            f'{caller.title} has used its quota for key "{name}" '
            f"({rules.quota} signatures in {rules.quota_seconds} s)",
            f"check for a looping job, and try again in {time + rules.quota_seconds - now:.0f} s",
        )

    def charge(self, rules: KeyPolicy, now: float, count: int, exact: int) -> None:
        charges, part = self._charges, rules.quota_seconds / exact
        self.total += count
        if len(charges) > exact and charges[-1][0] // part >= now // part:
            now, count = max(now, charges[-1][0]), count + charges.pop()[1]
        charges.append((now, count))

    def columns(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return tuple(int(time * 1000) for time, _ in self._charges), tuple(
            count for _, count in self._charges
        )


class Quotas:
    def __init__(self, stored: tuple[StoredUsage, ...] = ()) -> None:
        self._usage = {(each.uid, each.key): Usage(each.milliseconds, each.counts) for each in stored}

    def allowance(self, name: str, caller: Caller, rules: KeyPolicy, now: float, wanted: int) -> int:
        if rules.quota is None:
            return wanted
        return (self._usage.get((caller.account, name)) or Usage()).allowance(
            name, caller, rules, now, wanted
        )

    def charge(self, name: str, account: int, rules: KeyPolicy | None, now: float, count: int = 1) -> None:
        if rules is not None and rules.quota is not None:
            usage = self._usage.get((account, name)) or self._usage.setdefault((account, name), Usage())
            usage.charge(rules, now, count, EXACT)

    def stored(self, policy: Policy, now: float) -> tuple[StoredUsage, ...]:
        for (_, name), usage in self._usage.items():
            usage.forget_before(now - (policy.rules(name) or KeyPolicy()).quota_seconds)
        self._usage = {name: usage for name, usage in self._usage.items() if usage.total}
        return tuple(StoredUsage(*name, *usage.columns()) for name, usage in self._usage.items())
