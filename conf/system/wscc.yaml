description: WSCC, 3 classical machines and 9 buses, with one PMU
path: wscc
pmus: [3]
