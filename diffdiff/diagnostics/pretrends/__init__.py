"""How often the usual test of pre-trends would catch a violation, from Roth (2022)."""
