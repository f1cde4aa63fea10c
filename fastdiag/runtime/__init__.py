"""The machine: its threads and registers, executors, progress, and what work costs on it."""
