"""Tells the user how to silence one warning that no argument answers."""

import re


def how_to_silence(opening: str) -> str:
    """Returns the call that hides the warnings that begin with these words."""
    pattern = re.escape(opening).replace("\\ ", " ").replace("\\-", "-")
    return f'warnings.filterwarnings("ignore", {pattern!r})'
