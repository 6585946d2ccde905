description: Kundur's two areas, 4 machines and 10 buses
path: kundur
