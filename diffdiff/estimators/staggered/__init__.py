"""Estimators for units that adopt a treatment at different times and keep it."""
