# @package _global_
buffer: {capacity: 12500}
