description: NPCC, 48 machines and 140 buses, with the paper's 24 PMUs
path: npcc
pmus: [36, 21, 22, 23, 24, 27, 42, 48, 50, 51, 54, 55,
       56, 57, 60, 78, 79, 101, 86, 97, 98, 119, 133, 134]
