"""The layers around an environment that check it, score it and restore it."""
