"""Tools that examine a design or a fit."""
