# @package _global_
buffer: {capacity: 2500}
