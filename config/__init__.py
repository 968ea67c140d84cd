"""The config: its schema, presets and examples. Imports nothing else of pafflow."""
