"""Times in names, tables and calendars."""
