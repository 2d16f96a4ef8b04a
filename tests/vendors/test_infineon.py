"""docs/pipelines/boot/infineon.md, with Infineon's edgeprotecttools."""

import pytest

from support.site import Site
from support.vendor_page import VendorPage, installed

IMAGE = b"firmware image" * 300


@pytest.fixture(scope="module")
def page():
    installed("infineon")
    with Site() as site:
        made = VendorPage("infineon", site.start().init("5/2", shares=2))
        (made.folder / "app.bin").write_bytes(IMAGE)
        made.run(*made.blocks("Create the key"))
        yield made


def test_the_recipe_signs_an_image_that_verifies_until_it_is_changed(page):
    (recipe,) = page.blocks("Sign an image")
    assert "Image verified successfully" in page.run(recipe)
    assert len(page.site.records("signature")) == 1
    assert (page.folder / "boot.pub").read_bytes().hex().startswith("0000000600000004")
    signed = (page.folder / "signed.bin").read_bytes()
    assert len(signed) - (page.folder / "unsigned.bin").stat().st_size == 1456

    page.flip_a_bit("signed.bin", signed.index(IMAGE))
    assert "Invalid image signature" in page.run(recipe.splitlines()[-1], status=2)


def test_the_tool_still_cannot_add_the_hash_of_an_lms_key(page):
    """When a later version can, the recipe should pass `--pubkey`."""
    (command,) = (line for line in page.blocks("Sign an image")[0].splitlines() if "image-metadata" in line)
    message = "Could not find allowed hash algorithms"
    assert message in page.run(f"{command} --pubkey boot.pub", status=2) and message in page.text
