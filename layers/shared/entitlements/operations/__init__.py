"""What the admin function does for operators and schedules."""
