"""The one judge of the promise: it sees every signature that any client received."""

from leafsign_core.lms import hss


class Reuse(AssertionError):
    pass


class Checker:
    def __init__(self):
        self.signed = {}
        self.count = 0

    def add(self, public_key, message, signature):
        """Fail if any (I, q), at any level, has signed two different values."""
        parsed = hss.Signature.parse(signature)
        values = [*(key.encode() for key in parsed.keys), message]
        trees = [hss.PublicKey.parse(public_key).top.I, *(key.I for key in parsed.keys)]
        for I, leaf, value in zip(trees, parsed.signatures, values, strict=True):
            # The randomiser is part of what is signed: one message under two of them is a reuse too.
            if self.signed.setdefault((I, leaf.q), (leaf.C, value)) != (leaf.C, value):
                raise Reuse(f"leaf {leaf.q} of tree {I.hex()} signed twice")
        self.count += 1
        return [leaf.q for leaf in parsed.signatures]
