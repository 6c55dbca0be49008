"""Scoring a policy: when, on which environments, and as a video."""
