# @package _global_
buffer: {capacity: 500}
