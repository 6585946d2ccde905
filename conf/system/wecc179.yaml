description: WECC, 29 machines and 179 buses
path: wecc179
