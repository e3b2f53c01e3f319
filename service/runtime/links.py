"""Normalizes the setting `public_url` into the base URL for links to the web page."""

from urllib.parse import urlsplit

from schemas.errors import quote_value

# `homeassistant://` opens a page inside Home Assistant.
_SCHEMES = ("http", "https", "homeassistant")


def normalize_public_url(public_url: str | None) -> str | None:
    """Return `public_url` with a scheme and no trailing slash, or None if it is not a usable URL.

    The scheme defaults to http, which the service serves and which a TLS proxy redirects.
    """
    text = (public_url or "").partition("#")[0].strip()
    url = (text if "://" in text else f"http://{text.removeprefix('//')}").rstrip("/")
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in _SCHEMES and parts.hostname and parts.port != 0
    except ValueError:
        return None
    return url if is_usable and url.isprintable() and " " not in url else None


def get_public_url_warning(public_url: str | None) -> str | None:
    """Return a warning if `public_url` is unusable or lacks a scheme, and otherwise None."""
    if not public_url:
        return None
    if (url := normalize_public_url(public_url)) is None:
        return (
            f"The public_url {quote_value(public_url)} is not an http:// or https:// "
            "address, so messages have no links."
        )
    return None if "://" in public_url else f"The public_url has no http:// or https://, so links go to {url}."
