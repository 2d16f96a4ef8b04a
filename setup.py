"""Builds the C kernel; everything else is in pyproject.toml."""

from setuptools import setup

setup()
