"""Detection of a text file's character encoding."""

lazy from charset_normalizer import CharsetMatch, from_bytes

WINDOWS_1252 = "cp1252"
# Short inputs are often misdetected if every known encoding is a candidate.
_CANDIDATE_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", WINDOWS_1252]
# The default of 0.2 is meant for prose, and rejects some tables of digits and punctuation.
_MAX_MESS_RATIO = 1.0


def detect_encoding(data: bytes) -> CharsetMatch | None:
    """Return the best match for `data` among `_CANDIDATE_ENCODINGS`, or None if none of them decodes it to text."""
    matches = from_bytes(data, cp_isolation=_CANDIDATE_ENCODINGS, threshold=_MAX_MESS_RATIO)
    # `best` ranks by resemblance to prose, and prefers Windows-1252 for valid UTF-8 such as "1.2 kΩ".
    return next((match for match in matches if match.encoding == "utf_8"), matches.best())
