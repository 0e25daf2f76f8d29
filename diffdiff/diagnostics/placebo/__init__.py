"""Placebo tests. Treatment is assigned to groups: each test changes or drops some, and fits again."""
