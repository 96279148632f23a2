"""The engine: environments, local operators, schedules and their interpreter."""
