"""From tables, events files and annotations to seizures. `vocabulary` alone decides what counts as one."""
