"""The presets' final scores and learning curves, beside published figures."""
