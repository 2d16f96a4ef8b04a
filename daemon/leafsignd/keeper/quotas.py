"""How much each user or client has signed with each key that has a quota."""

from collections import deque
from dataclasses import dataclass, field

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


@dataclass
class _Usage:
    charges: deque[tuple[float, int]] = field(default_factory=deque)
    total: int = 0

    def forget_before(self, start: float) -> None:
        while self.charges and self.charges[0][0] <= start:
            self.total -= self.charges.popleft()[1]


class Quotas:
    def __init__(self, stored: tuple[StoredUsage, ...] = ()) -> None:
        self._usage: dict[tuple[int, str], _Usage] = {}
        for each in stored:
            charges = deque(
                (time / 1000, count) for time, count in zip(each.milliseconds, each.counts, strict=False)
            )
            self._usage[each.uid, each.key] = _Usage(charges, sum(count for _, count in charges))

    def allowance(self, name: str, caller: Caller, rules: KeyPolicy, now: float, wanted: int) -> int:
        """How many of the wanted signatures the caller may have now. Raises if none."""
        if rules.quota is None:
            return wanted
        usage = self._usage.get((caller.account, name)) or _Usage()
        usage.forget_before(now - rules.quota_seconds)
        if usage.total < rules.quota:
            return min(wanted, rules.quota - usage.total)
        left, charges, time = usage.total, iter(usage.charges), now
        while left >= rules.quota:
            time, count = next(charges)
            left -= count
        raise OverQuota(
            f'{caller.title} has used its quota for key "{name}" '
            f"({rules.quota} signatures in {rules.quota_seconds} s)",
            f"check for a looping job, and try again in {time + rules.quota_seconds - now:.0f} s",
        )

    def charge(self, name: str, account: int, rules: KeyPolicy | None, now: float, count: int = 1) -> None:
        if rules is None or rules.quota is None:
            return
        usage = self._usage.get((account, name)) or self._usage.setdefault((account, name), _Usage())
        charges, part = usage.charges, rules.quota_seconds / EXACT
        usage.total += count
        if len(charges) > EXACT and charges[-1][0] // part == now // part:
            count += charges.pop()[1]
        charges.append((now, count))

    def stored(self, policy: Policy, now: float) -> tuple[StoredUsage, ...]:
        for (_, name), usage in self._usage.items():
            usage.forget_before(now - (policy.rules(name) or KeyPolicy()).quota_seconds)
        self._usage = {name: usage for name, usage in self._usage.items() if usage.charges}
        return tuple(
            StoredUsage(
                uid,
                name,
                tuple(int(time * 1000) for time, _ in usage.charges),
                tuple(count for _, count in usage.charges),
            )
            for (uid, name), usage in self._usage.items()
        )
