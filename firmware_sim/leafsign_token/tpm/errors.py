"""What can be wrong with a TPM, or with a flash that is anchored in one."""

from leafsign_token.flash import FlashError

_REPLACE = "treat the token as lost and run `leafsign reshare`; a blank token needs a new file name"


def unreachable(tcti: str, cause: str) -> FlashError:
    return FlashError(
        f"no TPM answers at {tcti}: {cause}",
        "check --tpm, such as device:/dev/tpmrm0, and that the machine has a TPM 2.0 and it is switched on",
        code="tpm",
    )


def forbidden(device: str) -> FlashError:
    return FlashError(
        f"you may not open the TPM at {device}",
        "join the group that owns it, usually `tss`, and log in again",
        code="tpm",
    )


def failed(tcti: str, cause: str) -> FlashError:
    return FlashError(
        f"the TPM at {tcti} failed: {cause}",
        "restart the machine and try again; `tpm2_selftest --fulltest` checks the TPM",
        code="tpm",
    )


def owned(tcti: str) -> FlashError:
    return FlashError(
        f"the TPM at {tcti} has an owner password, and leafsign takes none",
        "whoever set it can remove it with `tpm2_changeauth -c owner -p PASSWORD`; never clear a TPM that is in use",
        code="tpm",
    )


def full(tcti: str) -> FlashError:
    return FlashError(
        f"the TPM at {tcti} is full: it has no room for another NV index",
        "use another TPM, or free an index whose owner you know; removing a token's, which it names as it starts, "
        "destroys that token",
        code="tpm-full",
    )


def busy(tcti: str) -> FlashError:
    return FlashError(
        f"the TPM at {tcti} is full of other programs' objects and sessions, or never pauses",
        "use device:/dev/tpmrm0, which shares a TPM between programs",
        code="tpm",
    )


def other_tpm(path: str) -> FlashError:
    return FlashError(
        f"{path} is anchored in another TPM, or this TPM has been cleared",
        f"serve it with its own TPM; if that was cleared, {_REPLACE}",
        code="tpm",
    )


def older_copy(path: str, indexes: str) -> FlashError:
    return FlashError(
        f"{path} is an older copy of its token's flash; it is untouched",
        f"put the current file back; if that is lost, {_REPLACE}{_freeing(indexes)}",
        code="old-copy",
    )


def freed(path: str, indexes: str) -> FlashError:
    return FlashError(
        f"{path} is an older copy of a token that has been reset, or its index was removed from the TPM",
        f"put the current file back; if this is the current one, {_REPLACE}{_freeing(indexes)}",
        code="old-copy",
    )


def _freeing(indexes: str) -> str:
    return indexes and f"; only once it is replaced, free its NV indexes with `tpm2_nvundefine`: {indexes}"


def altered(path: str) -> FlashError:
    return FlashError(
        f"{path} was changed by someone without its PIN", f"distrust this machine; {_REPLACE}", code="altered"
    )
