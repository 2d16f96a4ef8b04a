"""A token that is anchored in a TPM 2.0. Only this folder needs the extra `leafsign[tpm]`."""
