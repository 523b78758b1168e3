"""Format versions of saved files."""

from __future__ import annotations

from idaes_soc.errors import FileError


def check_version(found: object, newest: int, place: object) -> None:
    """Refuse a format version that this release does not know."""
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise FileError(f"{place}: the format version must be a whole number, not {found!r}.")
    if found > newest:
        raise FileError(
            f"{place} has format version {found}, and this idaes-soc reads up to version {newest}. "
            "Upgrade idaes-soc."
        )
