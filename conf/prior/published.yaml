description: What the paper's results used, with the text's angle and speed spreads swapped
name: published
kind: diagonal
delta_std: 0.37699111843077515  # rad: 1e-3 of 120 pi
omega_std: 0.008726646259971648  # rad/s: half a degree
flux_std: 0.001  # pu
