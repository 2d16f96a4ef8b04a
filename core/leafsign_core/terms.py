"""What a ceremony is for. The command line states it, the daemon fixes it, and each holder is shown it."""

from dataclasses import dataclass

from leafsign_core.codec import ensure
from leafsign_core.errors import BadInput
from leafsign_core.keyring import check_key_name, check_label
from leafsign_core.lms.params import Params

EXPORT_CONTEXT = b"leafsign export 1"


@dataclass(frozen=True)
class KeyTerms:
    name: str
    hash: str
    levels: str
    format: str

    def __post_init__(self) -> None:
        check_key_name(self.name)
        params = Params.parse(self.levels, self.hash)
        if self.format == "lms" and len(params.levels) > 1:
            raise BadInput("the lms format holds one level", "use a single tree")

    def __str__(self) -> str:
        return f'key "{self.name}" ({self.levels}, {self.hash})'


@dataclass(frozen=True)
class SetTerms:
    """A new set of shares. `holders` and `selection` come from a verified selection record."""

    threshold: int
    shares: int
    allow_minority: bool = False
    holders: tuple[str, ...] = ()
    selection: str = ""

    def __post_init__(self) -> None:
        if not 1 <= self.threshold <= self.shares <= 255:
            raise BadInput(f"{self} is impossible", "choose 1 <= threshold <= shares <= 255, such as 2 of 3")
        if self.is_minority and not self.allow_minority:
            raise BadInput(
                f"{self} lets two quorums miss each other, so a restored disk or a second signer could reuse a leaf",
                f"use --threshold {self.shares // 2 + 1} or more, or accept that with --allow-minority-quorum",
                code="minority-quorum",
            )
        if self.holders and len(set(self.holders)) != self.shares:
            raise BadInput(
                f"the record selects {len(set(self.holders))} holders for {self.shares} shares",
                "make --shares the number selected",
            )
        for label in self.holders:
            check_label(label)
        ensure(len(self.selection) <= 64, "selection digest")

    def __str__(self) -> str:
        return f"{self.threshold} of {self.shares}"

    @property
    def is_minority(self) -> bool:
        return 2 * self.threshold <= self.shares


@dataclass(frozen=True)
class NextLeaf:
    key: str
    leaf: int


@dataclass(frozen=True)
class Terms:
    """`purpose` says which other fields count. `recipient` is a public key in hex."""

    purpose: str
    new_set: SetTerms | None = None
    new_key: KeyTerms | None = None
    keys: tuple[str, ...] = ()
    signatures: int | None = None
    recipient: str = ""
    destination: str = ""
    next_leaves: tuple[NextLeaf, ...] = ()
