"""What the tests of custody do again and again."""

import json
import shutil

import leafsign

INIT = ["init", "--threshold", 2, "--shares", 3, "--params", "10/2"]
RESHARE = ["reshare", "--threshold", 2, "--shares", 3]


def as_json(who, *arguments):
    return json.loads(who.run(*arguments, "--json").stdout)


def ports(who, *numbers, new=()):
    """The tokens' options with no PIN file, so that the command prompts."""
    return who.tokens(*numbers, new=new)[:-2]


def listed(site, *numbers):
    return as_json(site, "token", "list", *ports(site, *numbers))


def flashes(site, *numbers):
    """A token counts a PIN try in its flash, so one that is unchanged has stored nothing and refused no PIN."""
    site.rack.ports(*numbers)
    return [site.rack.flash(number).read_bytes() for number in numbers]


def labels(*names):
    return [word for name in names for word in ("--label", name)]


def lose_disk(site):
    site.stop()
    shutil.rmtree(site.state)
    return site.start()


def copy_disk(site):
    return (site.state / "keyring").read_bytes()


def restore_disk(site, copy):
    site.stop()
    (site.state / "keyring").write_bytes(copy)
    return site.start()


def export(site, *numbers):
    return site.run("share", "export", "--out", site.folder / "safe", *site.tokens(*numbers)).stdout.split()


def restore(files, threshold=2, shares=3, **next_leaves):
    words = [word for path in files[:2] for word in ("--backup", path)]
    for name, leaf in (next_leaves or {"default": 64}).items():
        words += ["--next-leaf", f"{name}={leaf}"]
    return ["recover", *words, "--threshold", threshold, "--shares", shares]


def signs(site, public_key, *numbers, key="default"):
    """These tokens unlock the signer, and its signature is good for devices that have this key."""
    site.unlock(1, numbers, keys=(key,))
    leafsign.verify(public_key, b"image", site.client.sign(b"image", key))


def reshare_until(site, is_far_enough, old, new, shares=3):
    """Holders come one at a time, and stop when `is_far_enough(what a token's visit printed)`."""
    site.run("reshare", "--threshold", 2, "--shares", shares, *site.tokens(new=new))
    for number in (*old, *new) * 3:
        if is_far_enough(site.run("join", *site.tokens(number)).stderr):
            return
    raise AssertionError("the reshare never got that far")
