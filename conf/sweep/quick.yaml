# @package _global_
sweep:
  name: quick
  description: A first look in under 30 s; three short faults on WSCC and on NPCC
  systems: [wscc, npcc]
  filters: [recommended, ekf, ukf, ukf_modified, sr_ukf]
simulation:
  duration: 2.0
