"""URLs carry secrets: a password before the host, and a signature in the query.

A secret is used for downloading and for nothing else. Whatever is stored or shown passes through
`without_secrets` first.
"""

import re
from typing import Any

# `Path(url)` keeps only one of the two slashes.
_SCHEME = r"\b[A-Za-z][A-Za-z0-9+]+://?"
# A password may hold a slash that nobody escaped. Digits after the colon are a port instead.
_USER = re.compile(rf"({_SCHEME})([^\s/?#]*|[^\s/:@\[]*:(?!\d*[/?#])[^\s@]*)@")
# In a sentence, a query ends at a space or a quote, and before any closing punctuation.
_QUERY = re.compile(rf"""({_SCHEME}(?:[^\s?]*|[^\n?]*(?=\?[\w%.-]+=)))\?[^\s'"]*[^\s'":;.,)]""")


def _without_user(found: re.Match[str]) -> str:
    """Over HTTP a lone user name is a token. Elsewhere it is part of the address."""
    scheme, user = found.groups()
    return scheme if ":" in user or scheme.lower().startswith("http") else found[0]


def without_secrets(text: str) -> str:
    """Return the text with the password and the query of each URL in it left out."""
    text = _USER.sub(_without_user, text)
    if re.fullmatch(rf"{_SCHEME}\S*", text):
        return text.partition("?")[0]
    return _QUERY.sub(r"\1", text)


def values_without_secrets(tree: Any) -> Any:
    """Apply `without_secrets` to every string in nested dicts and lists."""
    if isinstance(tree, dict):
        return {key: values_without_secrets(value) for key, value in tree.items()}
    if isinstance(tree, list):
        return [values_without_secrets(value) for value in tree]
    return without_secrets(tree) if isinstance(tree, str) else tree
