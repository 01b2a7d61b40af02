"""Names as people spell them."""

import re
import unicodedata


def folded(name: str) -> str:
    """Equal for names that Windows or macOS take as the same."""
    return unicodedata.normalize("NFC", name).casefold()


def as_identifier(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
