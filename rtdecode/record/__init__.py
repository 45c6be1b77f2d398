"""The folder that holds one run: its log, raw volumes and markers. See docs/records.md."""
