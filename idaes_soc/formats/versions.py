"""Format versions of saved files."""

from __future__ import annotations

import re

from idaes_soc.errors import FileError


def check_version(found: object, newest: int, place: object) -> None:
    """Refuse a format version that this release does not know."""
    match = re.fullmatch(r"\s*([1-9]\d{0,8})(\.0*)?\s*", str(found))
    if not match:
        raise FileError(f"{place}: the format version must be a whole number, not {found!r}.")
    if int(match[1]) > newest:
        raise FileError(
            f"{place} has format version {found}, and this idaes-soc reads up to version {newest}. "
            "Upgrade idaes-soc."
        )
