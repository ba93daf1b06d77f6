"""`python -m lightning_posm`, for launchers such as torchrun."""

from lightning_posm.cli import run

if __name__ == "__main__":
    run()
