"""Where the chunks of a data set come from, and how a pass runs over them: in memory, or on an engine."""
