"""The forms in which keys and signatures travel: PEM, X.509, CMS and COSE."""
