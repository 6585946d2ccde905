description: What the paper's text states
name: stated
kind: diagonal
delta_std: 0.008726646259971648  # rad: half a degree
omega_std: 0.37699111843077515  # rad/s: 1e-3 of 120 pi
flux_std: 0.001  # pu
