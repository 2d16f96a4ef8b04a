"""Ceremonies: the rules for everything that needs tokens. The store and the tokens are passed in."""
