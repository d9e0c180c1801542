"""Fetching one file of a public data set."""

import hashlib
from http.client import HTTPException
from urllib.request import urlopen

TIMEOUT = 20
"""The seconds of silence that end a download. Compute nodes often drop packets unanswered."""


def downloaded(
    folder_url: str, name: str, checksum: tuple[str, str], most: int, by_hand: str
) -> bytes:
    """Return a file's content, or raise an error that says what to do ``by_hand`` instead.

    The ``checksum`` is the name of a hash function, and the digest that it must give. No more
    than ``most`` bytes are read.
    """
    advice = f"Try again, or {by_hand}."
    try:
        with urlopen(f"{folder_url}/{name}", timeout=TIMEOUT) as response:
            content: bytes = response.read(most)
    except (OSError, HTTPException) as error:
        raise OSError(f"Cannot download {name} ({error}). {advice}") from error
    if hashlib.new(checksum[0], content, usedforsecurity=False).hexdigest() != checksum[1]:
        raise OSError(f"The download of {name} has the wrong checksum. {advice}")
    return content
