"""Whoever is at the terminal, for a command that runs inside the test."""


class Nobody:
    """Is never asked anything, and keeps what it is told."""

    attended = False

    def __init__(self):
        self.told = []

    def show(self, view): ...
    def ask_for(self, view, label): ...
    def progress(self, view): ...
    def code(self, opener): ...

    def tell(self, text):
        self.told.append(text)

    def warn(self, text):
        self.told.append(text)

    def agrees(self, question):
        return False
