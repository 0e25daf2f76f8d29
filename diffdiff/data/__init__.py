"""The one door for data: the only code that sees the user's dtypes and labels."""
