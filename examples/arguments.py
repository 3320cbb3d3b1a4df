"""The command line that the simulation examples share."""

import argparse


def parse_arguments(description: str | None, *, budget: int, unit: str) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--budget", type=int, default=budget, help=f"{unit} (default: {budget})")
    parser.add_argument("--workers", type=int, help="trials at once (default: all that fit)")
    parser.add_argument("--storage", help="a folder to keep the study in (default: a new one)")
    return parser.parse_args()
