"""rbtorch inside other libraries. Import `sb3` or `torchrl`, each of which needs its extra."""

__all__: list[str] = []
