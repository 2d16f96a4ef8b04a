"""What each boot loader verifies: its parameters, and the form in which it takes keys and signatures."""

from typing import NamedTuple

# For loaders whose LMS message is a digest of the image. These are `hashlib` names.
PREHASHES = ("sha256", "sha384", "sha512")


class Preset(NamedTuple):
    params: str
    hash: str
    format: str
    purpose: str


PRESETS = {
    "wolfboot": Preset("10/8", "sha256", "hss", "wolfBoot with its default LMS settings"),
    "tf-m": Preset("10/8", "sha256", "lms", "Trusted Firmware-M, BL1_2"),
    "caliptra": Preset("15/4", "sha256-192", "lms", "Caliptra ROM"),
    "single-tree": Preset("20/4", "sha256-192", "hss", "verifiers that take only one tree"),
    "aspeed": Preset("15/4", "sha256-192", "lms", "ASPEED's Caliptra images"),
    # The tallest tree that edgeprotecttools makes itself. It verifies taller ones, but a loader may not.
    "infineon": Preset("10/8", "sha256", "lms", "Infineon's edgeprotecttools"),
    # SPSDK takes any single tree, and its SRK record names SHA-256 keys only.
    "nxp-ahab": Preset("15/4", "sha256", "lms", "NXP AHAB containers, through SPSDK"),
}
