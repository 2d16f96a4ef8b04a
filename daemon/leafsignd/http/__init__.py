"""The HTTP that the signing socket and the admin socket have in common."""
