description: Kundur's two areas with a solar plant, a wind plant, and a battery that forms the grid
path: kundur_inverters
