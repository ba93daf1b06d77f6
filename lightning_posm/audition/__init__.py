"""The page on which people hear and see what a command changed."""

from lightning_posm.audition.page import FILE, Audition

__all__ = ["FILE", "Audition"]
