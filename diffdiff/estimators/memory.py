"""The most memory that a fit may ask for. One that needs more is refused before it starts."""

MOST_NUMBERS = 2**30


def in_gigabytes(n_numbers: float) -> str:
    return f"{n_numbers * 8 / 2**30:,.0f} GB"
