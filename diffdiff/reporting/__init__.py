"""Tables for a paper, and the whole analysis on one page."""
