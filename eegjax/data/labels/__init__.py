"""From tables, events files and annotations to seizures. Only `vocabulary` decides which texts name one."""
