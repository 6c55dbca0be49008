# @package _global_
buffer:
  capacity: ${steps}
