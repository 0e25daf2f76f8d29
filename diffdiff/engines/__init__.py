"""Where the chunks of a data set come from, and how a pass runs over them."""
