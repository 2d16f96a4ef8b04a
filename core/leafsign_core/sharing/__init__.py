"""Threshold secret sharing (draft-mcgrew-tss-02)."""
