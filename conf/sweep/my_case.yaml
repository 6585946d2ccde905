# @package _global_
sweep:
  name: my_case
  description: A few top-flow faults on your own grid, with a PMU at every machine
  systems: [my_case]
