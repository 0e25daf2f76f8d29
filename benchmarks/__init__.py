"""Speed, memory and coverage. A regular package, or the one that pyarrow 17 installs would hide it."""
