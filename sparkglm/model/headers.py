"""Column names as people type them."""

import re
import unicodedata


def tidy(name: str) -> str:
    """A header without padding, invisible marks, line breaks or loose accents."""
    return re.sub(r"\s*[\r\n]\s*|\xa0", " ", unicodedata.normalize("NFC", name.replace("\ufeff", "")).strip())


def fold(name: str) -> str:
    """Equal for names that differ only in case or padding."""
    return tidy(name).casefold()
