"""Values as people read them, the same in the terminal and in the report."""

from collections.abc import Mapping


def headline_rows(headline: Mapping[str, float | str | None]) -> list[tuple[str, str]]:
    """Each key, with its value to five digits."""
    return [(key, _shown(value)) for key, value in headline.items()]


def _shown(value: float | str | None) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"
    return "none" if value is None else str(value)
